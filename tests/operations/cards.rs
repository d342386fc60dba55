//! SIM vendors' CSV files.

use nudra_testkit::json;

use crate::support::*;

fn clean() -> String {
    format!(
        "iccid,imsi,ki,opc\n8901,{},{K},{OPC}\n8902,{},{OTHER_K},{OPC}\n",
        imsi(1),
        imsi(2)
    )
}

#[test]
fn card_is_served_after_two_commands() {
    let site = Site::new();
    let file = site.file(
        "cards.csv",
        format!(
            "IMSI,PIN1,Ki,OP,MSISDN\n{},4711,{K},{OP},+1 555 0100\n",
            imsi(1)
        ),
    );
    let outcome = site.offline("import").arg(file).run().expect_success();
    assert_eq!(outcome.stdout, "imported 1 subscriber\n");
    assert!(
        !site
            .export()
            .values()
            .any(|body| body.to_string().contains("4711"))
    );

    let server = site.serve().start();
    assert_eq!(
        server.sbi().get(authentication(1)).expect(200).json(),
        json!({
            "authenticationMethod": "5G_AKA", "encPermanentKey": K, "encOpcKey": OPC,
            "authenticationManagementField": "8000", "sequenceNumber": {"sqn": "000000000020"},
        })
    );
    let by_number =
        "/nudr-dr/v2/subscription-data/msisdn-15550100/26201/provisioned-data/sm-data?dnn=internet";
    assert_eq!(
        server.sbi().get(by_number).expect(200).json()[0]["singleNssai"],
        json!({"sst": 1})
    );
}

#[test]
fn file_as_people_save_it_gives_the_clean_result() {
    let clean = clean();
    let expected = imported(&*clean);
    assert_eq!(expected[&authentication(2)]["encPermanentKey"], OTHER_K);
    let one = imsi(1);
    let two = imsi(2);
    let reversed = |row: &str| row.split(',').rev().collect::<Vec<_>>().join(",") + "\n";
    let utf16 = format!("\u{feff}{}", clean.replace(',', "\t").replace('\n', "\r\n"));
    let variants: [Vec<u8>; 11] = [
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!(
            "\u{feff}sep=;\r{}",
            clean.replace(',', ";").replace('\n', "\r")
        )
        .into(),
        [
            b"[Lot 7], M\xfcller,,\n,,,\n# IMSI and Ki\n",
            clean.as_bytes(),
            b"\n,,,\nTotal,2,,",
        ]
        .concat(),
        clean
            .to_uppercase()
            .replace(',', " , ")
            .replace("OPC", "OPc (hex)")
            .into(),
        clean.lines().map(reversed).collect::<String>().into(),
        clean
            .replace(K, "\"465B5CE8 B199B49F AA5F0A2E E238A6BC\"")
            .into(),
        clean
            .replace(&one, &format!("=\"{one}\""))
            .replace(&two, &format!("'{two}"))
            .into(),
        format!("imsi,ki,opc\n{one},{K},{OPC}\nopc,k,supi\n{OPC},0x{OTHER_K},imsi-{two}\n").into(),
        format!("{clean}{clean}").into(),
        clean.replace(",001", ",\u{a0}００１").into(),
        format!("#1,8901,001,01,{one},,{K},{OPC}\r\nB,8902,1,1,{two},ff,{OTHER_K},{OPC}\r\n")
            .into(),
    ];
    for variant in variants {
        assert_eq!(
            imported(&*variant),
            expected,
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn every_damaged_row_is_named_and_nothing_is_imported() {
    let rows = [
        (
            format!("8903,1.01E+12,{K},{OPC}"),
            ", column 2: the IMSI is in exponent form",
        ),
        (
            format!("8904,1010000000004,{K},{OPC}"),
            ", column 2: the IMSI has 13 digits",
        ),
        (
            format!("8905,{},{},{OPC}", imsi(5), &K[1..]),
            ", column 3: the Ki has 31 hex digits",
        ),
        (
            format!("8906,{},{K},", imsi(6)),
            ", column 4: the OPc is missing",
        ),
        (
            format!("{},{K},{OPC}", imsi(7)),
            ", column 4: the row has 3 cells",
        ),
        (
            format!("8908,{K},{},{OPC}", imsi(8)),
            ", column 2: the IMSI must hold only digits",
        ),
        (
            format!("8909,{},{OTHER_K},{OPC}", imsi(1)),
            ": imsi-001010000000001 is a duplicate: line 2",
        ),
        (
            format!("\"8910,{},{K},{OPC}\n8911,{},{K},{OPC}", imsi(10), imsi(11)),
            ", column 1: a quote",
        ),
    ];
    let file = rows
        .iter()
        .fold(clean(), |file, (row, _)| format!("{file}\n{row}\n"));
    let site = Site::new();
    let outcome = site
        .import("", &*file)
        .expect_failure("nothing was imported");
    for (at, (_, cause)) in rows.iter().enumerate() {
        let message = format!("line {}{cause}", 5 + 2 * at);
        assert!(outcome.stderr.contains(&message), "{message}: {outcome}");
    }
    assert_shows_no_key(&outcome.to_string());
    assert!(site.export().is_empty());

    site.import("--skip-errors", file).expect_success();
    assert!(site.export().keys().all(|path| path.contains(&imsi(2))));
    assert_eq!(site.export().len(), 6);
}

#[test]
fn ambiguous_or_foreign_file_is_refused_with_its_cause() {
    let site = Site::new();
    for (file, cause) in [
        (format!("{},{K},{OPC}\n", imsi(1)), "needs a header row"),
        (
            format!("imsi,ki,k,opc\n{},{K},{K},{OPC}\n", imsi(1)),
            "columns 2 and 3 both name the Ki",
        ),
        (format!("imsi,ki\n{},{K}\n", imsi(1)), "--op-file"),
        (
            format!("imsi,ki,op,opc\n{},{K},{OP},{OP}\n", imsi(1)),
            "is not the OPc of this key and OP",
        ),
        (
            format!("imsi,ki,opc,sqn\n{},{K},{OPC},96\n", imsi(1)),
            "may be decimal or hex",
        ),
        (
            format!(
                "A,89,001,01,{},,ab,cd\nB,89,001,01,{},,{K},{OPC}",
                imsi(1),
                imsi(2)
            ),
            "line 1, column 7",
        ),
        ("PK\x03\x04".into(), "save the sheet as CSV"),
    ] {
        assert_shows_no_key(&site.import("", file).expect_failure(cause).stderr);
    }
}

#[test]
fn dry_run_reports_and_makes_no_directory() {
    let site = Site::new();
    let outcome = site.import("--dry-run", clean()).expect_success();
    assert!(
        outcome.stdout.contains("would import 2 subscribers"),
        "{outcome}"
    );
    assert!(!site.data().exists());
}

#[test]
fn card_imported_again_keeps_its_sqn_profile_and_keys_unless_asked() {
    let site = Site::new();
    let server = site.serve().start();
    let profile = site.file("iot.toml", "[[slices]]\nsst = 3\ndnns = [{ name = 'iot' }]");
    let op = site.file("op", format!("{OP}\r\n"));
    let import = |flags: &str, k: &str| {
        let cards = format!("imsi,ki,sqn\n{},{k},000000000040\n", imsi(1));
        live(
            &server,
            &format!("import - {flags} --op-file {}", op.display()),
        )
        .stdin(cards)
        .run()
    };
    let stored = || server.sbi().get(authentication(1)).expect(200).json();
    import(&format!("--profile {}", profile.display()), K).expect_success();
    assert_eq!(stored()["encOpcKey"], OPC);
    let step = json!([{"op": "replace", "path": "/sequenceNumber/sqn", "value": "000000000F00"}]);
    server.sbi().patch(authentication(1), &step).expect(204);

    let sqn = || {
        stored()["sequenceNumber"]["sqn"]
            .as_str()
            .unwrap()
            .to_lowercase()
    };
    assert!(
        import("", K)
            .expect_success()
            .stderr
            .contains("--lower-sqn")
    );
    assert_eq!(sqn(), "000000000f00");
    let sessions = server
        .sbi()
        .get(provisioned(1, "00101", "sm-data"))
        .expect(200)
        .json();
    assert_eq!(sessions[0]["singleNssai"]["sst"], 3);

    import("", OTHER_K).expect_failure("is stored with other keys");
    import("--replace-keys --dry-run", OTHER_K).expect_success();
    assert_eq!(stored()["encPermanentKey"], K);
    import("--replace-keys", OTHER_K).expect_success();
    assert_eq!(
        (stored()["encPermanentKey"].clone(), sqn()),
        (OTHER_K.into(), "000000000f00".into())
    );
    import("--lower-sqn", OTHER_K).expect_success();
    assert_eq!(sqn(), "000000000040");
    import("--profile missing", OTHER_K).expect_failure("no profile named missing");
    assert_shows_no_key(&server.logs());
}
