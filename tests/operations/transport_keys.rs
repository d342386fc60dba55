//! Cards whose keys a vendor has encrypted under a transport key.

use crate::support::*;
use crate::tables::keys_in;
use crate::workbooks::{row, workbook};

/// The cipher, its key, its IV, and [`K`] and [`OPC`] as `openssl enc -nopad` encrypts them.
const TRANSPORTS: [[&str; 5]; 6] = [
    [
        "aes-ecb",
        "10171e252c333a41484f565d646b7279",
        "",
        "d8cb6574314f804cfc73f8dce6df12d0",
        "9c33d0d141e8eb5e1b76f27540d314bb",
    ],
    [
        "aes-cbc",
        "181f262d343b424950575e656c737a81888f969da4abb2b9",
        "",
        "e15d8d30444d5a79cad7f3069f416bdf",
        "1154010020e0eb744db423248b728e62",
    ],
    [
        "aes-cbc",
        "20272e353c434a51585f666d747b828990979ea5acb3bac1c8cfd6dde4ebf2f9",
        "23232323232323232323232323232323",
        "5248f38b6cf5cf7cf7df80dfd354ed23",
        "5795e5f6e96d74191f5769fdf1caeccf",
    ],
    [
        "3des-ecb",
        "10171e252c333a41484f565d646b7279",
        "",
        "6eab7e5fc799d9cd94aa6948a58db202",
        "8687393b2fe43721a9edaaa765d32c0e",
    ],
    [
        "3des-cbc",
        "181f262d343b424950575e656c737a81888f969da4abb2b9",
        "",
        "2b5a5298c573376685d18e1175713a4f",
        "cbfe1419825c0db36d06f7d6e9eccaee",
    ],
    [
        "3des-cbc",
        "10171e252c333a41484f565d646b7279",
        "0102030405060708",
        "4b53bfab8b398d39485d345afec02404",
        "ae3a6ee158fe3bd16b6af221e7d49634",
    ],
];

#[test]
fn keys_under_a_transport_key_are_decrypted_offline_and_live() {
    let site = Site::new();
    let server = serve().start();
    for (number, [cipher, key, iv, k, opc]) in (1..).zip(TRANSPORTS) {
        let key_file = site.file("transport", format!("{key}\r\n"));
        let mut flags = format!(
            "--transport-cipher {cipher} --transport-key-file {}",
            key_file.display()
        );
        if !iv.is_empty() {
            flags += &format!(" --transport-iv {iv}");
        }
        let imsi = imsi(number);
        let table = match number % 3 {
            0 => format!("imsi,eKI,opc\n{imsi},{k},{OPC}\n"),
            1 => format!("imsi,Ki [encrypted],OPc encrypted with K4\n{imsi},{k},{opc}\n"),
            _ => format!("Transport_key: 11\nVar_Out: IMSI/KI/OPC\n{imsi} {k} {opc}\n"),
        };
        site.import("--skip-errors", &*table)
            .expect_failure("transport key");
        site.import(&flags, &*table).expect_success();
        assert_eq!(keys_in(&site.export(), number), [K, OPC], "{cipher}");
        live(&server, &format!("import - {flags}"))
            .stdin(table)
            .run()
            .expect_success();
        assert!(!server.logs().contains(key));
    }
    assert_eq!(documents(live(&server, "export")), site.export());
}

#[test]
fn transport_key_is_noticed_however_the_header_words_it() {
    let site = Site::new();
    let lot = |header: &str, number| {
        format!(
            "{header}\nVar_Out: IMSI/KI/OPC\n{} {K} {OPC}\n",
            imsi(number)
        )
    };
    for header in [
        "Transport Key No.: 5",
        "Transport key (K4): 3",
        "Transport_key 07",
        "K4: 12",
        "Transport_key: 07\nOP_Transport_key: 00",
    ] {
        site.import("", lot(header, 1))
            .expect_failure("transport key");
    }
    let cards = row(1, &["IMSI", "Ki", "OPc"]) + &row(2, &[&imsi(1), K, OPC]);
    let cover = row(1, &["Transport key:", "=7"]);
    site.import(
        "",
        workbook(&[(r#"name="Cards""#, cards), (r#"name="Info""#, cover)]),
    )
    .expect_failure("the sheet Info says");
    let key = site.file("transport", OTHER_K);
    let flags = format!(
        "--transport-cipher aes-ecb --transport-key-file {}",
        key.display()
    );
    site.import(
        &flags,
        lot("Transport_key: 07", 1) + &lot("Transport_key: 00", 2),
    )
    .expect_failure("another transport key");
    let outcome = site
        .import("", lot("Quantity: 5\nTransport_key: none", 1))
        .expect_success();
    assert!(
        outcome.stderr.contains("states 5 cards, and it has 1"),
        "{outcome}"
    );
    assert_eq!(keys_in(&site.export(), 1), [K, OPC]);
}

#[test]
fn transport_key_that_cannot_apply_is_refused() {
    let site = Site::new();
    let key = site.file("transport", OTHER_K);
    let flags = |rest: &str| format!("--transport-key-file {} {rest}", key.display());
    let cards = format!("imsi,ki,op\n{},{K},{OP}\n", imsi(1));
    let export = open5gs(1, &[open5gs_session("internet")]).to_string();
    for (rest, input, cause) in [
        ("", &cards, "needs both"),
        (
            "--transport-cipher aes-ecb --transport-iv 00",
            &cards,
            "takes no IV",
        ),
        (
            "--transport-cipher 3des-cbc --transport-iv 00",
            &cards,
            "16 hex digits",
        ),
        (
            "--transport-cipher aes-ecb",
            &cards,
            "the OP may or may not be",
        ),
        ("--transport-cipher aes-ecb", &export, "no table of cards"),
    ] {
        assert_shows_no_key(
            &site
                .import(&flags(rest), &**input)
                .expect_failure(cause)
                .stderr,
        );
    }
}
