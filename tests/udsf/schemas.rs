use std::sync::atomic::{AtomicUsize, Ordering};

use nudra_testkit::eventually;

use super::*;

fn definition(tags: Value) -> Value {
    json!({"schemaId": "ue", "metaTags": tags})
}

fn unique_supi() -> Value {
    definition(json!([{"tagName": "supi", "keyType": "UNIQUE_KEY"}]))
}

fn holding(sbi: &Client, id: &str, supis: &[&str]) -> Request {
    record_put(
        sbi,
        id,
        &json!({"schemaId": "ue", "tags": {"supi": supis}}),
        &[],
    )
}

#[track_caller]
fn expect_conflict(response: Response) -> Response {
    response.expect_problem(409, "DATABASE_INCONSISTENCY_PUT_REQUEST")
}

#[test]
fn a_schema_is_stored_replaced_and_deleted_once_unused() {
    let server = start();
    let sbi = server.sbi();
    let path = schema("ue");
    sbi.get(&path).expect_problem(404, "SCHEMA_NOT_FOUND");
    holding(&sbi, "r", &["1"])
        .send()
        .expect_problem(404, "SCHEMA_NOT_FOUND");
    let tag = |key_type| json!({"tagName": "t", "keyType": key_type});
    sbi.put(schema("other"), &unique_supi())
        .expect(400)
        .expect_invalid_param("/schemaId");
    sbi.put(&path, &definition(json!([tag("UNIQUE")])))
        .expect_invalid_param("/metaTags/0/keyType");
    let twice = definition(json!([tag("COUNT_KEY"), tag("OTHER_TAG")]));
    sbi.put(&path, &twice)
        .expect_invalid_param("/metaTags/1/tagName");

    let created = sbi.put(&path, &unique_supi()).expect(201);
    assert_eq!(
        (created.location(), created.json()),
        (path.clone(), unique_supi())
    );
    sbi.request("GET", &path)
        .header("if-none-match", created.etag())
        .send()
        .expect(304);
    let next = definition(json!([tag("COUNT_KEY")]));
    let put = sbi
        .request("PUT", &path)
        .json(&next)
        .query("get-previous", true);
    assert_eq!(
        put.clone()
            .header("if-none-match", "*")
            .send()
            .expect(412)
            .json(),
        unique_supi()
    );
    assert_eq!(
        put.header("if-match", created.etag())
            .send()
            .expect(200)
            .json(),
        unique_supi()
    );
    sbi.put(&path, &next).expect(204);
    assert_eq!(sbi.get(&path).json(), next);
    sbi.request("DELETE", &path)
        .header("if-match", created.etag())
        .send()
        .expect(412);

    holding(&sbi, "r", &["1"]).send().expect(201);
    sbi.put(
        timer("t"),
        &json!({"expires": FAR_FUTURE, "schemaId": "ue"}),
    )
    .expect(201);
    for user in [record("r"), timer("t")] {
        sbi.delete(&path).expect_problem(403, "SCHEMA_IN_USE");
        sbi.delete(user).expect(204);
    }
    assert_eq!(
        sbi.delete(format!("{path}?get-previous=true"))
            .expect(200)
            .json(),
        next
    );
    sbi.delete(&path).expect_problem(404, "SCHEMA_NOT_FOUND");
    holding(&sbi, "r", &["1"])
        .send()
        .expect_problem(404, "SCHEMA_NOT_FOUND");
}

#[test]
fn a_schema_demands_tags_orders_matches_and_scopes_searches() {
    let server = start();
    let sbi = server.sbi();
    let tags = json!([
        {"tagName": "kind", "keyType": "SEARCH_KEY", "sort": false, "presence": true},
        {"tagName": "seen", "keyType": "SEARCH_KEY", "sort": true},
        {"tagName": "note", "keyType": "OTHER_TAG"},
    ]);
    sbi.put(schema("ue"), &definition(tags)).expect(201);
    expect_detail(
        put_meta(&sbi, "a", json!({"schemaId": "ue"})),
        400,
        "requires the tag \"kind\"",
    );
    for (id, tags) in [
        ("a", json!({"kind": ["x"]})),
        ("b", json!({"kind": ["x"], "seen": ["2"]})),
        ("c", json!({"kind": ["x"], "seen": ["1"]})),
    ] {
        put_meta(&sbi, id, json!({"schemaId": "ue", "tags": tags})).expect(201);
    }
    put_tags(&sbi, "free", json!({"kind": ["x"]}));
    let removal = json!([{"op": "remove", "path": "/tags/kind"}]);
    sbi.patch(record("b") + "/meta", &removal)
        .expect_problem(400, "MANDATORY_IE_MISSING");

    let scoped = |tag| json!({"cond": "AND", "units": [compare(tag, "EQ", "x")], "schemaId": "ue"});
    assert_eq!(found(&sbi, &scoped("kind")), ["c", "b", "a"]);
    assert_eq!(
        found(&sbi, &compare("kind", "EQ", "x")),
        ["a", "b", "c", "free"]
    );
    expect_detail(
        search(&sbi, &scoped("note")).send(),
        400,
        "bars the tag \"note\"",
    );
}

#[test]
fn a_unique_key_has_one_holder_on_any_shard() {
    let server = start();
    let sbi = server.sbi();
    sbi.put(schema("ue"), &unique_supi()).expect(201);
    let long = "k".repeat(2000);
    holding(&sbi, "holder", &["one", &long]).send().expect(201);
    holding(&sbi, "holder", &[&long, "one", "two"])
        .send()
        .expect(204);
    for id in (0..12).map(|number| format!("r{number}")) {
        expect_conflict(holding(&sbi, &id, &["free", &long]).send());
        sbi.get(record(&id)).expect(404);
        holding(&sbi, &id, &[&id]).send().expect(201);
        let patch = json!([{"op": "add", "path": "/tags/supi/-", "value": "two"}]);
        let refused = expect_conflict(sbi.patch(record(&id) + "/meta", &patch));
        assert_eq!(refused.json()["meta"]["tags"]["supi"], json!([id]));
    }

    // Only the schema's own records share its keys.
    put_tags(&sbi, "outsider", json!({"supi": ["one", "free"]}));
    holding(&sbi, "r0", &["free"]).send().expect(204);
    let join = json!([{"op": "add", "path": "/schemaId", "value": "ue"}]);
    expect_conflict(sbi.patch(record("outsider") + "/meta", &join));
    let tagged =
        json!({"expires": FAR_FUTURE, "schemaId": "ue", "metaTags": {"supi": ["one", "one"]}});
    sbi.put(timer("t1"), &tagged).expect(201);
    expect_conflict(sbi.put(timer("t2"), &tagged));

    holding(&sbi, "holder", &["one"]).send().expect(204);
    holding(&sbi, "r1", &["two"]).send().expect(204);
    sbi.delete(record("holder")).expect(204);
    holding(&sbi, "r2", &["one"]).send().expect(204);
}

#[test]
fn of_racing_writers_exactly_one_gets_a_unique_key() {
    let server = start();
    let clients = [server.sbi(), server.sbi().another()];
    clients[0].put(schema("ue"), &unique_supi()).expect(201);
    let keys = 25;
    let rivals = 8;
    let race = |index: usize| {
        holding(
            &clients[index % 2],
            &format!("r{index}"),
            &[&(index / rivals).to_string()],
        )
    };
    for (key, responses) in send_all((0..keys * rivals).map(race))
        .chunks(rivals)
        .enumerate()
    {
        let mut statuses: Vec<_> = responses.iter().map(|response| response.status).collect();
        statuses.sort();
        assert_eq!(statuses, [201, 409, 409, 409, 409, 409, 409, 409]);
        assert_eq!(
            found(&clients[0], &compare("supi", "EQ", &key.to_string())).len(),
            1
        );
    }
}

#[test]
fn a_kill_leaves_each_unique_key_held_once_or_free() {
    let mut server = start();
    server.sbi().put(schema("ue"), &unique_supi()).expect(201);
    for round in 0..3 {
        let sbi = server.sbi();
        let next = AtomicUsize::new(0);
        let key = |index: usize| format!("{round}-{}", index / 2);
        let writer = || {
            let mut created = Vec::new();
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                let id = format!("r{round}-{index}");
                match holding(&sbi, &id, &[&key(index)]).try_send() {
                    Ok(response) if response.status == 201 => created.push((key(index), id)),
                    Ok(_) => {}
                    Err(_) => return created,
                }
            }
        };
        let created: Vec<_> = std::thread::scope(|scope| {
            let writers: Vec<_> = (0..16).map(|_| scope.spawn(writer)).collect();
            eventually("some writes", || next.load(Ordering::Relaxed) > 60);
            server.kill();
            writers
                .into_iter()
                .flat_map(|writer| writer.join().unwrap())
                .collect()
        });
        server.restart();
        let sbi = server.sbi();
        for (key, id) in created {
            assert_eq!(found(&sbi, &compare("supi", "EQ", &key)), [id]);
        }
        let keys: Vec<_> = (0..next.into_inner()).step_by(2).map(key).collect();
        for response in send_all(
            keys.iter()
                .map(|key| holding(&sbi, &format!("late-{key}"), &[key])),
        ) {
            assert!(matches!(response.status, 201 | 409), "{response}");
        }
        for key in keys {
            assert_eq!(found(&sbi, &compare("supi", "EQ", &key)).len(), 1, "{key}");
        }
    }
}

#[test]
fn a_schema_grows_stricter_only_if_its_records_obey() {
    let server = start();
    let sbi = server.sbi();
    sbi.put(
        schema("ue"),
        &definition(json!([{"tagName": "supi", "keyType": "COUNT_KEY"}])),
    )
    .expect(201);
    holding(&sbi, "a", &["1"]).send().expect(201);
    holding(&sbi, "b", &["2", "1"]).send().expect(201);
    put_meta(&sbi, "c", json!({"schemaId": "ue"})).expect(201);
    let strict =
        definition(json!([{"tagName": "supi", "keyType": "UNIQUE_KEY", "presence": true}]));
    expect_detail(sbi.put(schema("ue"), &strict), 403, "lack the tag");
    holding(&sbi, "c", &["3"]).send().expect(204);
    expect_detail(sbi.put(schema("ue"), &strict), 403, "share a value");
    holding(&sbi, "b", &["2"]).send().expect(204);
    sbi.put(schema("ue"), &strict).expect(204);
    expect_conflict(holding(&sbi, "d", &["2"]).send());
    holding(&sbi, "d", &["4"]).send().expect(201);
}

#[test]
fn a_schema_is_never_deleted_from_under_a_racing_record() {
    let server = start();
    let sbi = server.sbi();
    let mut rounds_with_a_winner = 0;
    for round in 0..20 {
        sbi.put(schema("ue"), &unique_supi()).expect_success();
        let deletion = sbi.request("DELETE", schema("ue")).start();
        std::thread::sleep(Duration::from_micros(300 * round));
        let is_written = holding(&sbi, &format!("r{round}"), &["1"])
            .send()
            .is_success();
        let deletion = deletion.wait();
        let is_deleted = deletion.is_success();
        assert!(!(is_deleted && is_written), "round {round}");
        if !is_deleted {
            deletion.expect_problem(403, "SCHEMA_IN_USE");
        }
        rounds_with_a_winner += usize::from(is_deleted || is_written);
        sbi.delete(record(&format!("r{round}")));
    }
    assert!(rounds_with_a_winner > 0);
    // Without a race the same write succeeds, so it was not refused for another reason.
    sbi.put(schema("ue"), &unique_supi()).expect_success();
    holding(&sbi, "control", &["1"]).send().expect(201);
}
