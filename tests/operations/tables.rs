//! Tables of cards besides plain CSV, such as srsRAN's lists and vendors' output files, with their
//! columns for own settings.

use nudra_testkit::{Value, json};

use crate::support::*;

/// The cards 1 and 2 as a plain table gives them.
fn plain() -> Documents {
    imported(format!(
        "imsi,ki,opc\n{},{K},{OPC}\n{},{OTHER_K},{OPC}\n",
        imsi(1),
        imsi(2)
    ))
}

pub fn keys_in(stored: &Documents, number: u64) -> [&Value; 2] {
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
