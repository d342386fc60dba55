use super::*;

fn numbered(sbi: &Client, count: usize) {
    let put = |number: usize| {
        let tags = json!({"n": [format!("{:04}", count - 1 - number)], "all": ["yes"]});
        let block = text_block("b", &"x".repeat(1000));
        record_put(
            sbi,
            &format!("r{number:04}"),
            &json!({"tags": tags}),
            &[block],
        )
    };
    for response in send_all((0..count).map(put)) {
        response.expect(201);
    }
}

#[test]
fn each_operator_compares_as_the_specification_says() {
    let server = start();
    let sbi = server.sbi();
    put_tags(&sbi, "both", json!({"t": ["a", "c"]}));
    put_tags(&sbi, "middle", json!({"t": ["b"], "u": ["1"]}));
    put_tags(&sbi, "none", json!({"u": ["1"]}));
    let t = |op| compare("t", op, "b");
    for (filter, expected) in [
        (t("EQ"), "middle"),
        (t("NEQ"), "both none"),
        (t("GT"), "both"),
        (t("GTE"), "both middle"),
        (t("LT"), "both"),
        (t("LTE"), "both middle"),
        (condition("AND", &[t("GT"), t("LT")]), "both"),
        (
            condition("AND", &[t("NEQ"), compare("u", "EQ", "1")]),
            "none",
        ),
        (
            condition("OR", &[t("GTE"), t("LTE"), t("EQ")]),
            "both middle",
        ),
        (condition("NOT", &[t("GT")]), "middle none"),
        (
            json!({"recordIdList": ["none", "absent", "both", "none"]}),
            "both none",
        ),
        (compare("", "GTE", ""), "both middle none"),
        (compare("T", "EQ", "b"), ""),
    ] {
        assert_eq!(found(&sbi, &filter).join(" "), expected, "{filter}");
    }
    let result = search(&sbi, &t("EQ"))
        .query("supported-features", "FF3")
        .send()
        .json();
    let uri = sbi.origin() + &record("middle");
    assert_eq!(
        result,
        json!({"count": 1, "supportedFeatures": "73", "references": [uri]})
    );
    assert_eq!(sbi.get(RECORDS).json()["count"], 3);
}

#[test]
fn malformed_and_oversized_filters_are_refused_by_name() {
    let server = start_with(&[
        "--udsf-max-filter-depth",
        "3",
        "--udsf-max-filter-units",
        "6",
    ]);
    let sbi = server.sbi();
    put_tags(&sbi, "r", json!({"t": ["v"]}));
    let eq = compare("t", "EQ", "v");
    let not = |unit| condition("NOT", &[unit]);
    for (filter, words) in [
        (json!("text"), "filter"),
        (json!({"op": "EQ", "tag": "t"}), "filter"),
        (condition("AND", &[]), "filter"),
        (
            condition("OR", &[eq.clone(), compare("t", "LIKE", "v")]),
            "op must be EQ, NEQ, GT, GTE, LT or LTE, at /units/1",
        ),
        (condition("XOR", &[eq.clone(), eq.clone()]), "cond must be"),
        (
            condition("NOT", &[eq.clone(), eq.clone()]),
            "exactly one unit",
        ),
        (not(not(not(eq.clone()))), "deeper than the limit of 3"),
        (condition("OR", &vec![eq.clone(); 6]), "limit of 6"),
    ] {
        for method in ["GET", "DELETE"] {
            expect_detail(
                sbi.request(method, RECORDS).query("filter", &filter).send(),
                400,
                words,
            );
        }
    }
    sbi.delete(RECORDS)
        .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING");
    let retrieving = |what| search(&sbi, &eq).query("retrieve-records", what);
    expect_detail(retrieving("ALL").send(), 400, "ONLY_META");
    expect_detail(
        retrieving("ONLY_META")
            .query("count-indicator", true)
            .send(),
        400,
        "combined",
    );
    assert_eq!(found(&sbi, &not(not(eq))), ["r"]);
}

#[test]
fn long_searches_are_counted_limited_and_ordered() {
    let server = start();
    let sbi = server.sbi();
    numbered(&sbi, 1500);
    let all = search(&sbi, &compare("all", "EQ", "yes"));
    assert_eq!(referenced_ids(&all.clone().send().json()).len(), 1500);
    let counted = all
        .clone()
        .query("count-indicator", true)
        .query("limit-range", 1);
    assert_eq!(counted.send().json(), json!({"count": 1500}));
    let first = all.clone().query("limit-range", 2).send().json();
    assert_eq!(
        (&first["count"], referenced_ids(&first).join(" ")),
        (&json!(1500), "r0000 r0001".into())
    );
    let by_value = search(&sbi, &compare("n", "GT", "0009"))
        .query("limit-range", 2)
        .send()
        .json();
    assert_eq!(referenced_ids(&by_value), ["r1489", "r1488"]);
    let small = all.query("max-payload-size", 1).send();
    assert!(
        small.body.len() <= 1000 && referenced_ids(&small.json()).len() > 10,
        "{small}"
    );

    let delete = sbi
        .request("DELETE", RECORDS)
        .query("filter", compare("n", "GTE", "0002"));
    assert_eq!(
        strings(&delete.clone().send().expect(200).json()["recordIdList"]).len(),
        1498
    );
    delete.send().expect(204);
    let delete_all = sbi
        .request("DELETE", RECORDS)
        .query("filter", compare("", "GTE", ""));
    assert_eq!(
        sorted(&delete_all.send().json()["recordIdList"]),
        ["r1498", "r1499"]
    );
    sbi.get(RECORDS).expect(204);
}

#[test]
fn matches_are_retrieved_within_the_payload_size() {
    let server = start();
    let sbi = server.sbi();
    numbered(&sbi, 40);
    let retrieve = |filter: &Value, what| search(&sbi, filter).query("retrieve-records", what);
    let ids = |parts: &[Part]| {
        parts[1..]
            .iter()
            .map(|part| part.id().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    let two = json!({"recordIdList": ["r0001", "r0000"]});

    let parts = retrieve(&two, "ONLY_META").send().expect(200).parts();
    assert_eq!(referenced_ids(&parts[0].json()), ["r0000", "r0001"]);
    assert_eq!(ids(&parts), "r0000/meta r0001/meta");
    assert_eq!(parts[2].json()["tags"]["n"], json!(["0038"]));
    let parts = retrieve(&two, "META_AND_BLOCKS").send().parts();
    assert_eq!(ids(&parts), "r0000/meta r0000/b r0001/meta r0001/b");
    assert_eq!(parts[2], text_block("r0000/b", &"x".repeat(1000)));

    let all = retrieve(&compare("all", "EQ", "yes"), "META_AND_BLOCKS");
    for (size, has_record, has_all_references) in
        [(1, false, false), (2, true, false), (9, true, true)]
    {
        let response = all
            .clone()
            .query("max-payload-size", size)
            .send()
            .expect(200);
        assert!(response.body.len() <= size * 1000);
        let parts = response.parts();
        let references = referenced_ids(&parts[0].json()).len();
        assert_eq!(parts[0].json()["count"], 40);
        assert_eq!(
            (parts.len() > 1, references == 40),
            (has_record, has_all_references),
            "{size}"
        );
        assert!(parts.len() % 2 == 1 && references >= parts.len() / 2);
    }
}

#[test]
fn answers_stay_within_their_limit_and_counts_stay_exact() {
    let server = start_with(&["--max-answer-bytes", "600"]);
    let sbi = server.sbi();
    numbered(&sbi, 100);
    let result = sbi.get(RECORDS).expect(200);
    assert!(
        result.body.len() <= 600 && result.json()["count"] == 100,
        "{result}"
    );
    assert_eq!(referenced_ids(&result.json())[..2], ["r0000", "r0001"]);
    let count = |kind, filter: Value| {
        let counts = json!({"c": {"tag": "n", "countType": kind, "filter": filter}});
        sbi.request("GET", RECORDS)
            .query("tag-count-filter", counts)
            .send()
    };
    for filter in [Value::Null, compare("all", "EQ", "yes")] {
        assert_eq!(
            count("UNIQUE_COUNT", filter).json()["tagCountResult"]["c"]["count"],
            100
        );
    }
    expect_detail(
        count("AGGREGATE_COUNT", Value::Null),
        400,
        "max-answer-bytes",
    );
    let delete_all = sbi
        .request("DELETE", RECORDS)
        .query("filter", compare("", "GTE", ""));
    expect_detail(delete_all.send(), 400, "max-answer-bytes");
    assert_eq!(sbi.get(RECORDS).json()["count"], 100);
}

#[test]
fn retrieved_parts_carry_the_record_id_as_it_is() {
    let server = start();
    let sbi = server.sbi();
    record_put(&sbi, "gpsi=+99970", &json!({}), &[text_block("b", "x")])
        .send()
        .expect(201);
    let parts = sbi
        .get(format!("{RECORDS}?retrieve-records=META_AND_BLOCKS"))
        .parts();
    assert_eq!(parts[1].id(), Some("gpsi=+99970/meta"));
    assert_eq!(parts[2].id(), Some("gpsi=+99970/b"));
}

#[test]
fn a_count_expression_may_come_as_parameters_and_all_features_are_negotiated() {
    let server = start();
    let sbi = server.sbi();
    for (id, site) in [("a", "north"), ("b", "north"), ("c", "south")] {
        put_tags(&sbi, id, json!({"site": [site]}));
    }
    let count = sbi.request("GET", format!("{RECORDS}?tag=site&countType=UNIQUE_COUNT"));
    let all = count
        .clone()
        .query("supported-features", "FF")
        .send()
        .json();
    assert_eq!(all["tagCountResult"]["UNIQUE_COUNT"]["count"], 2);
    assert_eq!(all["supportedFeatures"], "7F");
    let north = count
        .query("filter", compare("site", "EQ", "north"))
        .send()
        .json();
    assert_eq!(north["tagCountResult"]["UNIQUE_COUNT"]["count"], 1);
    sbi.get(format!("{RECORDS}?tag=site")).expect(400);
}

#[test]
fn a_bulk_deletion_heeds_its_conditions() {
    let server = start();
    let sbi = server.sbi();
    put_tags(&sbi, "r", json!({"t": ["v"]}));
    let delete = sbi
        .request("DELETE", RECORDS)
        .query("filter", compare("t", "EQ", "v"));
    delete
        .clone()
        .header("if-match", "\"other\"")
        .send()
        .expect(412);
    delete
        .clone()
        .header("if-none-match", "*")
        .send()
        .expect(412);
    delete.header("if-match", "*").send().expect(200);
}

#[test]
fn problems_name_what_is_missing_or_barred() {
    let server = start_with(&["--max-answer-bytes", "1KiB"]);
    let sbi = server.sbi();
    let rule = json!({"tagName": "t", "keyType": "OTHER_TAG", "presence": true});
    sbi.put(schema("s"), &json!({"schemaId": "s", "metaTags": [rule]}))
        .expect(201);
    put_meta(&sbi, "r", json!({"schemaId": "s"})).expect_invalid_param("/tags/t");
    let without_meta = sbi
        .request("PUT", record("r"))
        .parts(&[text_block("b", "x")]);
    without_meta.send().expect_invalid_param("/meta");
    let barred = json!({"cond": "NOT", "units": [compare("t", "EQ", "v")], "schemaId": "s"});
    search(&sbi, &barred)
        .send()
        .expect_invalid_param("query filter");
    put_tags(&sbi, &"r".repeat(2000), json!({"t": ["v"]}));
    let too_many = sbi
        .request("DELETE", RECORDS)
        .query("filter", compare("t", "EQ", "v"));
    too_many.send().expect_invalid_param("query filter");
}
