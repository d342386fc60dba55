//! Tables of cards besides plain CSV: srsRAN's lists, vendors' output files and workbooks, with
//! their transport keys and their columns for own settings.

use std::io::{Cursor, Write};

use nudra_testkit::{Value, json};
use zip::write::SimpleFileOptions;

use crate::support::*;

/// The cards 1 and 2 as a plain table gives them.
fn plain() -> Documents {
    imported(format!(
        "imsi,ki,opc\n{},{K},{OPC}\n{},{OTHER_K},{OPC}\n",
        imsi(1),
        imsi(2)
    ))
}

fn keys_in(stored: &Documents, number: u64) -> [&Value; 2] {
    ["encPermanentKey", "encOpcKey"].map(|key| &stored[&authentication(number)][key])
}

fn dnn<'a>(stored: &'a Documents, number: u64, name: &str) -> &'a Value {
    &stored[&provisioned(number, "default", "sm-data")][0]["dnnConfigurations"][name]
}

#[test]
fn each_shape_of_table_gives_the_plain_result() {
    let (one, two) = (imsi(1), imsi(2));
    let expected = plain();
    for table in [
        format!("supi;key;OP;opType\n{one};{K};{OP};Op\n{two};{OTHER_K};{OPC};OPC\n"),
        format!("imsi,ki,OP/OPc,OP_Type\n{one},{K},{OP},op\n{two},{OTHER_K},{OPC},opc\n"),
        format!(
            "\"IMSI\n\",\"Auth\r\nKey\",\"OPc\n(hex)\"\n{one},{K},{OPC}\n{two},{OTHER_K},{OPC}\n"
        ),
        format!(
            "IMSI and Ki\nPIN1  IMSI   KI (hex)\tOPC\n----  ---- ---- ----\n 0000 {one}  {K}\t {OPC} \n1111 {two} {OTHER_K} {OPC}\n"
        ),
        format!(
            "*****\nIMSI: {one}\nTransport Key : 000\nVAR_OUT: IMSI / Dealer Code / KI / OPC\n{one} {OP} {K} {OPC}\n\
             *****\n* SECOND LOT\nTransport_key:\nvar_out:\tKI OPC IMSI2 IMSI\n{OTHER_K} {OPC} {} {two}\n",
            imsi(9)
        ),
        format!(
            "IMSI,Auth Key,Auth OPC,Service\nIMSI{one},{K},{OPC},ACTIVE\nIMSI{two},{OTHER_K},{OPC},\nIMSI{},,,inactive\n",
            imsi(3)
        ),
        format!("Var_Out:\nIMSI KI OPC\n{one} {K} {OPC}\n \n{two} {OTHER_K} {OPC}\n"),
        format!(
            "# Columns: Name,IMSI,Key,OPc\na,{one},{K},{OPC}\nb,{two},{OTHER_K},{OPC}\n#c,{},{K},{OPC}\n",
            imsi(3)
        ),
        format!("imsi,eki,ki,opc\n{one},{OP},{K},{OPC}\n{two},{OP},{OTHER_K},{OPC}\n"),
    ] {
        assert_eq!(imported(&*table), expected, "{table}");
    }
}

#[test]
fn rows_of_srsran_are_read_whatever_its_comments_say() {
    let list = format!(
        "# The format is \"Name,Auth,IMSI,Key,OP_Type,OP,AMF,SQN,QCI,IP_alloc\n#name,imsi,key,op\n\
         a,mil,{},{K},opc,{OPC},9001,000000001234,7,dynamic\n\
         b,{},{K},op,{OP},8000,0000000016fa,8\n\
         \"c, d\",{},{K},OPC,{OPC},8000,6,10.45.0.3,2,0000a1\n\
         #d,mil,{},{K},opc,{OPC},8000,000000001234,7,dynamic\n",
        imsi(1),
        imsi(2),
        imsi(3),
        imsi(4)
    );
    let stored = imported(&*list);
    for (number, sqn, five_qi, addresses) in [
        (1, "000000001234", 7, Value::Null),
        (2, "0000000016fa", 8, Value::Null),
        (3, "000000000020", 6, json!([{"ipv4Addr": "10.45.0.3"}])),
    ] {
        assert_eq!(keys_in(&stored, number), [K, OPC]);
        assert_eq!(
            stored[&authentication(number)]["sequenceNumber"]["sqn"],
            sqn
        );
        let internet = dnn(&stored, number, "internet");
        assert_eq!(internet["5gQosProfile"]["5qi"], five_qi);
        assert_eq!(internet["staticIpAddress"], addresses);
    }
    assert_eq!(
        stored[&authentication(1)]["authenticationManagementField"],
        "9001"
    );
    assert_eq!(
        stored[&provisioned(3, "default", "am-data")]["nssai"],
        json!({"defaultSingleNssais": [{"sst": 2, "sd": "0000a1"}]})
    );
    assert!(!stored.contains_key(&authentication(4)));

    let site = Site::new();
    let with_xor = list.replacen("mil", "xor", 1);
    site.import("", &*with_xor)
        .expect_failure("line 3, column 2: the algorithm is xor");
    site.import("--skip-errors", with_xor).expect_success();
    let stored = site.export();
    assert!(!stored.contains_key(&authentication(1)) && stored.contains_key(&authentication(2)));
}

#[test]
fn table_that_would_need_a_guess_is_refused() {
    let site = Site::new();
    let one = imsi(1);
    for (table, cause) in [
        (
            format!("imsi,ki,op/opc\n{one},{K},{OPC}\n"),
            "add a column OP_Type",
        ),
        (
            format!("imsi,ki,OP (or OPc)\n{one},{K},{OPC}\n"),
            "add a column OP_Type",
        ),
        (
            format!("imsi,ki,op,op_type\n{one},{K},{OPC},\n"),
            "must be op or opc",
        ),
        (
            format!("imsi,ki,op,kind\n{one},{K},{OPC},OPc\n"),
            "name this column OP_Type",
        ),
        (
            format!("imsi,ki,op,opc,optype\n{one},{K},{OPC},,opc\n"),
            "whose cell is empty",
        ),
        (
            format!("imsi,ki,opc,algo\n{one},{K},{OPC},TUAK\n"),
            "is tuak",
        ),
        (
            format!("Var_Out: IMSI/KI/OPC/ADM1\n{one} {OPC} {OP}\n"),
            "the row has 3 cells",
        ),
        (
            format!("imsi,ki,opc,ip\n{one},{K},{OPC},10.45.0.300\n"),
            "column 4: the address",
        ),
        (
            format!("imsi,ki,opc,sst,sd\n{one},{K},{OPC},1,10203\n"),
            "column 5: the SD",
        ),
        (
            format!("imsi,ki,opc,ambr_ul,ambr_dl\n{one},{K},{OPC},5,5\n"),
            "the AMBR",
        ),
        (
            format!("imsi,ki,opc,dnn\n{one},{K},{OPC},{OP}\n"),
            "column 4: the DNN",
        ),
        (
            format!("- imsi: '{one}'\n  key: '{K}'\n  opc: '{OPC}'\n"),
            "YAML is not read",
        ),
        (
            format!("INSERT INTO users (id,imsi,ki,opc) VALUES\n(1,'{one}','{K}','{OPC}');"),
            "SQL dumps are not read",
        ),
        (
            format!("imsi,ki,OPc_Hex\n{one},{K},{OPC}\n"),
            "it may hold the OPc",
        ),
        (
            format!("imsi,ki,op,is_opc\n{one},{K},{OPC},true\n"),
            "name it OP_Type",
        ),
        (
            format!("imsi,ki,opc,Encrypted\n{one},{K},{OPC},true\n"),
            "transport key",
        ),
        (
            format!("imsi,Ki (verschlüsselt),opc\n{one},{K},{OPC}\n"),
            "transport key",
        ),
        (
            format!("imsi,ki,opc,SQN (decimal)\n{one},{K},{OPC},000000000096\n"),
            "read in hex",
        ),
        (
            format!("imsi,ki,opc,AMBR (DL/UL)\n{one},{K},{OPC},9 Mbps/1 Mbps\n"),
            "uplink/downlink",
        ),
        (
            format!("Algo_Id: TUAK\nVar_Out: IMSI/KI/OPC\n{one} {K} {OPC}\n"),
            "is tuak",
        ),
        ("imsi,ki,opc\n".into(), "the input is empty"),
        (String::new(), "the input is empty"),
    ] {
        assert_shows_no_key(&site.import("", table).expect_failure(cause).stderr);
    }
    assert!(site.export().is_empty());
}

#[test]
fn card_whose_address_has_no_dnn_is_refused_before_anything_is_written() {
    let site = Site::new();
    site.import("", line(&authentication(2), &keys("000000000020")))
        .expect_success();
    let row = |number| format!("{},{K},{OPC},10.45.0.{number}\n", imsi(number));
    let table = format!("imsi,ki,opc,ip\n{}{}", row(1), row(2));
    site.import("", &*table)
        .expect_failure("line 3: ")
        .expect_failure("has no DNN");
    assert_eq!(site.export().len(), 1);
    let outcome = site.import("--skip-errors", table).expect_success();
    assert!(
        outcome.stdout.starts_with("imported 1 subscriber,"),
        "{outcome}"
    );
}

#[test]
fn what_is_not_imported_is_named() {
    let table = format!(
        "imsi,PIN1,ki,opc,Data Plan,,type,iccid,status\n{},1234,{K},{OPC},gold,7,USIM,8.9E+18,\n{},,{K},{OPC},,,,,INACTIVE\n#{},,{K},{OPC}",
        imsi(1),
        imsi(2),
        imsi(3)
    );
    let outcome = Site::new().import("", table).expect_success();
    assert_eq!(outcome.stdout, "imported 1 subscriber\n");
    for note in [
        "not imported: Data Plan, column 6, type\n",
        "line 2 (the ICCID is in exponent form",
        "imsi-001010000000002 (INACTIVE)",
        "commented out is left out: line 4",
    ] {
        assert!(outcome.stderr.contains(note), "{note}: {outcome}");
    }
}

#[test]
fn columns_give_own_settings_and_empty_cells_remove_them() {
    let site = Site::new();
    let import = |headings: &str, cells: &str| {
        let table = format!("imsi,ki,opc,{headings}\n{},{K},{OPC},{cells}\n", imsi(1));
        let notes = site.import("", table).expect_success().stderr;
        (notes, site.export())
    };
    let am_data = provisioned(1, "default", "am-data");
    let (_, first) = import(
        "iccid,sst,sd,apn,type,ue_ipv6,ue_ipv4,framed_routes,ambr",
        "8900101000000000019F,2,0000A1,corp|ims,1,2001:db8::1,10.45.0.1,192.0.2.0/25|2001:db8:1::/48,1 Mbps/2 Mbps",
    );
    assert_eq!(
        first[&am_data],
        json!({
            "subscribedUeAmbr": {"uplink": "1 Mbps", "downlink": "2 Mbps"},
            "nssai": {"defaultSingleNssais": [{"sst": 2, "sd": "0000a1"}]},
        })
    );
    let corp = dnn(&first, 1, "corp");
    assert_eq!(corp["pduSessionTypes"]["defaultSessionType"], "IPV4");
    assert_eq!(
        corp["staticIpAddress"],
        json!([{"ipv4Addr": "10.45.0.1"}, {"ipv6Addr": "2001:db8::1"}])
    );
    assert_eq!(
        corp["ipv4FrameRouteList"],
        json!([{"ipv4Mask": "192.0.2.0/25"}])
    );
    assert_eq!(
        corp["ipv6FrameRouteList"],
        json!([{"ipv6Prefix": "2001:db8:1::/48"}])
    );
    assert!(dnn(&first, 1, "ims").is_object() && dnn(&first, 1, "internet").is_null());
    assert!(dnn(&first, 1, "ims")["staticIpAddress"].is_null());
    assert_eq!(
        first[&format!("/subscribers/imsi-{}/settings", imsi(1))]["iccid"],
        "8900101000000000019"
    );

    assert_eq!(import("pin1", "0000"), (String::new(), first));
    let (notes, stored) = import("ue_ipv4,ambr", "dynamic,");
    assert!(
        notes.contains("imsi-001010000000001 (AMBR)") && notes.contains("(address)"),
        "{notes}"
    );
    assert_eq!(stored[&am_data]["subscribedUeAmbr"]["uplink"], "1 Gbps");
    assert_eq!(
        dnn(&stored, 1, "corp")["staticIpAddress"],
        json!([{"ipv6Addr": "2001:db8::1"}])
    );

    let rival = format!(
        "imsi,ki,opc,ip,iccid\n{},{K},{OPC},2001:DB8::1,8900101000000000019\n",
        imsi(2)
    );
    let notes = site.import("", rival).expect_success().stderr;
    assert!(
        notes.contains("same static address: 2001:db8::1") && notes.contains("same ICCID"),
        "{notes}"
    );
}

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
fn dnn_column_replaces_only_the_dnns_of_the_built_in_profile() {
    let site = Site::new();
    let of_a_core = open5gs(1, &[open5gs_session("internet")]);
    site.import("", of_a_core.to_string()).expect_success();
    let card = |number| format!("imsi,ki,opc,apn\n{},{K},{OPC},ims\n", imsi(number));
    site.import("--replace-keys", card(1)).expect_success();
    site.import("--profile default", card(2)).expect_success();
    let server = site.serve().start();
    let dnns = |number| {
        let sm_data = server
            .sbi()
            .get(provisioned(number, "00101", "sm-data"))
            .expect(200)
            .json();
        Vec::from_iter(
            sm_data[0]["dnnConfigurations"]
                .as_object()
                .unwrap()
                .keys()
                .cloned(),
        )
    };
    assert_eq!(dnns(1), ["internet", "ims"]);
    assert_eq!(dnns(2), ["ims"]);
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

/// Each sheet is given by its attributes and its rows.
fn workbook(sheets: &[(&str, String)]) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let relation = |id: usize, kind: &str, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{RELATIONS}/{kind}" Target="{target}"/>"#)
    };
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let mut add = |name: &str, text: String| {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    };
    let mut list = String::new();
    let mut relations = String::new();
    for (id, (attributes, rows)) in sheets.iter().enumerate() {
        list += &format!(r#"<sheet {attributes} r:id="r{id}"/>"#);
        relations += &relation(id, "worksheet", &format!("worksheets/{id}.xml"));
        add(
            &format!("xl/worksheets/{id}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        );
    }
    let root = relation(0, "officeDocument", "xl/workbook.xml");
    add(
        "_rels/.rels",
        format!("<Relationships>{root}</Relationships>"),
    );
    add(
        "xl/_rels/workbook.xml.rels",
        format!("<Relationships>{relations}</Relationships>"),
    );
    add(
        "xl/workbook.xml",
        format!(r#"<workbook xmlns:r="{RELATIONS}"><sheets>{list}</sheets></workbook>"#),
    );
    archive.finish().unwrap().into_inner()
}

/// From column C on. A cell that begins with `=` is a number.
fn row(number: u32, cells: &[&str]) -> String {
    let cells = ('C'..)
        .zip(cells)
        .map(|(column, cell)| match cell.strip_prefix('=') {
            Some(digits) => format!(r#"<c r="{column}{number}"><v>{digits}</v></c>"#),
            None => format!(r#"<c r="{column}{number}" t="inlineStr"><is><t>{cell}</t></is></c>"#),
        });
    format!(r#"<row r="{number}">{}</row>"#, cells.collect::<String>())
}

#[test]
fn every_visible_sheet_of_a_workbook_is_read() {
    let header = row(300, &["IMSI", "Ki\n(hex)", "OPc", "MSISDN", "ICCID"]);
    let sheet = |cells: &[&str]| row(1, &["Lot 7"]) + &header + &row(302, cells);
    let number = [
        "=2.62010000000001E14",
        K,
        OPC,
        "=491555010000001",
        "=8.9001010000000001E+18",
    ];
    let site = Site::new();
    let file = workbook(&[
        (r#"name="About""#, row(1, &["Delivered in May"])),
        (r#"name="A""#, sheet(&[&imsi(1), K, OPC])),
        (r#"name="B""#, sheet(&number)),
        (r#"name="Old" state="hidden""#, sheet(&[&imsi(3), K, OPC])),
    ]);
    let outcome = site.import("", file).expect_success();
    assert_eq!(outcome.stdout, "imported 2 subscribers\n");
    for note in [
        "left out: About",
        "left out: Old",
        "ICCID is in exponent form",
    ] {
        assert!(outcome.stderr.contains(note), "{note}: {outcome}");
    }
    let stored = site.export();
    assert_eq!(keys_in(&stored, 1), [K, OPC]);
    let am_data =
        "/nudr-dr/v2/subscription-data/imsi-262010000000001/default/provisioned-data/am-data";
    assert_eq!(stored[am_data]["gpsis"], json!(["msisdn-491555010000001"]));

    let damaged = workbook(&[
        (r#"name="A""#, sheet(&["=1010000000004", K, OPC])),
        (r#"name="B""#, row(2, &[&imsi(5), K, OPC])),
    ]);
    site.import("", damaged)
        .expect_failure("sheet A: line 302, column 3: the IMSI has 13 digits")
        .expect_failure("sheet B: line 1");
}

#[test]
fn workbook_that_is_too_large_or_expands_hugely_is_refused() {
    let site = Site::new();
    let padded = workbook(&[(r#"name="A""#, " ".repeat(5 << 20))]);
    site.import("", &*padded)
        .expect_failure("expands more than 250 times");

    let mut understated = padded;
    let size = (5u32 << 20) + "<worksheet><sheetData></sheetData></worksheet>".len() as u32;
    while let Some(at) = understated
        .windows(4)
        .position(|bytes| bytes == size.to_le_bytes())
    {
        understated[at + 2] = 0;
    }
    site.import("", understated).expect_failure("archive");

    let far_cells =
        (1..400).map(|row| format!(r#"<row r="{row}"><c r="XFD{row}"><v>1</v></c></row>"#));
    site.import("", workbook(&[(r#"name="A""#, far_cells.collect())]))
        .expect_failure("expands more than 250 times");

    let large = site.file("large.xlsx", b"PK\x03\x04");
    let file = std::fs::File::options().write(true).open(&large).unwrap();
    file.set_len(65 << 20).unwrap();
    site.offline("import")
        .arg(large)
        .run()
        .expect_failure("larger than 64 MiB");
}
