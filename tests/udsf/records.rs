use nudra_testkit::{Listener, eventually};

use super::*;

fn meta() -> Value {
    json!({"tags": {"supi": ["imsi-001010000000001"]}, "vendor": {"kept": true}})
}

fn blocks() -> [Part; 2] {
    let bytes: Vec<u8> = (0..=255).chain(*b"\r\n--nudra-7f3c9e--\r\n").collect();
    [
        Part::new("context", "application/vnd.3gpp.5gnas; v=\"1\"", bytes),
        Part::new("notes", "application/json", "{ \"spacing\" : 1.50 }"),
    ]
}

#[track_caller]
fn assert_record(parts: Vec<Part>, meta: &Value, blocks: &[Part]) {
    assert_eq!((parts[0].id(), &parts[0].json()), (Some("meta"), meta));
    assert_eq!(parts[0].header("content-type"), Some("application/json"));
    assert_eq!(&parts[1..], blocks);
}

#[test]
fn a_record_is_returned_exactly_replaced_whole_and_deleted() {
    let server = start_with(&["--udsf-max-age", "30"]);
    let sbi = server.sbi();
    for id in ["plain", "a/b c?é%", &"long".repeat(500)] {
        let path = record(id);
        sbi.get(&path).expect_problem(404, "RECORD_NOT_FOUND");
        let created = record_put(&sbi, id, &meta(), &blocks()).send().expect(201);
        assert_eq!(created.header("location").unwrap(), sbi.origin() + &path);
        assert_record(created.parts(), &meta(), &blocks());

        let read = sbi.get(&path).expect(200);
        assert_eq!(
            (read.media_type(), read.etag()),
            (Some("multipart/mixed"), created.etag())
        );
        assert_eq!(read.header("cache-control"), Some("max-age=30"));
        assert_record(read.parts(), &meta(), &blocks());
        assert_eq!(sbi.get(format!("{path}/meta")).expect(200).json(), meta());

        let replace = record_put(&sbi, id, &json!({}), &[]);
        let replaced = replace
            .clone()
            .query("get-previous", true)
            .send()
            .expect(200);
        assert_record(replaced.parts(), &meta(), &blocks());
        assert_eq!(sbi.get(&path).etag(), replaced.etag());
        assert_ne!(replace.send().expect(204).etag(), replaced.etag());

        let deleted = sbi.delete(format!("{path}?get-previous=true")).expect(200);
        assert_record(deleted.parts(), &json!({}), &[]);
        sbi.delete(&path).expect_problem(404, "RECORD_NOT_FOUND");
        sbi.get(format!("{path}/meta"))
            .expect_problem(404, "RECORD_NOT_FOUND");
    }
}

#[test]
fn multipart_is_taken_as_clients_write_it() {
    let server = start();
    let sbi = server.sbi();
    let body = "a preamble\r\n--a b:c\r\ncontent-id: <1@amf>\r\nCONTENT-TYPE: Application/JSON; charset=UTF-8\r\n\r\n\r\n\
        --a b:c\r\nContent-ID: <one>\r\nContent-Type: text/plain\r\ncontent-transfer-encoding: base64\r\n\r\naGVs\r\nbG8=\r\n\
        --a b:c\r\nContent-Disposition: attachment\r\nContent-Id:two\r\n\r\nraw\r\n--a b:c--\r\nan epilogue";
    for body in [body.to_owned(), body.replace('\r', "")] {
        let put = sbi.request("PUT", record("r"));
        put.body("Multipart/Mixed; type=x; boundary=\"a b:c\"", body)
            .send()
            .expect_success();
        let blocks = [
            text_block("one", "hello"),
            Part::new("two", "application/octet-stream", "raw"),
        ];
        assert_record(sbi.get(record("r")).parts(), &json!({}), &blocks);
    }
}

#[test]
fn bad_records_are_refused_by_name_and_leave_the_earlier_one_whole() {
    let limits = "--udsf-max-blocks 2 --udsf-max-record-bytes 2000 --udsf-max-meta-bytes 500 --udsf-max-tag-values 3";
    let server = start_with(&limits.split(' ').collect::<Vec<_>>());
    let sbi = server.sbi();
    let etag = record_put(&sbi, "r", &meta(), &blocks())
        .send()
        .expect(201)
        .etag();
    let put = || sbi.request("PUT", record("r"));
    let raw = |body: &str| put().body("multipart/mixed; boundary=b", body);
    let with_meta = |meta| record_put(&sbi, "r", &meta, &[]);
    let with_blocks = |blocks: &[Part]| record_put(&sbi, "r", &json!({}), blocks);
    let add_block = |id: &str, size| {
        sbi.request("PUT", record("r") + "/blocks/" + id)
            .bytes(vec![0; size])
    };
    for (request, status, words) in [
        (put().json(&meta()), 415, "multipart/mixed"),
        (put().body("multipart/mixed", "--b--"), 400, "boundary"),
        (raw(""), 400, "does not occur"),
        (raw("--b\r\n\r\n{}"), 400, "closing boundary"),
        (raw("--b--"), 400, "meta is missing"),
        (
            put().parts(&[text_block("a", "{}")]),
            400,
            "meta is missing",
        ),
        (raw("--b\r\n\r\n{\r\n--b--"), 400, "JSON"),
        (
            raw("--b\r\n\r\n{}\r\n--b\r\n\r\nx\r\n--b--"),
            400,
            "part 2 has no Content-Id",
        ),
        (
            with_blocks(&[text_block("a", "1"), text_block("<a>", "2")]),
            400,
            "duplicate",
        ),
        (
            with_blocks(&[text_block("meta", "1")]),
            400,
            "Content-Id of the meta",
        ),
        (
            with_blocks(&["a", "b", "c"].map(|id| text_block(id, ""))),
            413,
            "udsf-max-blocks",
        ),
        (
            with_blocks(&[text_block("a", &"x".repeat(2000))]),
            413,
            "udsf-max-record-bytes",
        ),
        (
            with_meta(json!({"x": "x".repeat(500)})),
            413,
            "udsf-max-meta-bytes",
        ),
        (
            with_meta(json!({"tags": {"a": ["1", "2"], "b": ["1", "2"]}})),
            413,
            "udsf-max-tag-values",
        ),
        (with_meta(json!({"tags": {"a": "1"}})), 400, "/tags/a"),
        (
            with_meta(json!({"tags": {"a": ["1", "1"]}})),
            400,
            "/tags/a",
        ),
        (with_meta(json!({"ttl": "tomorrow"})), 400, "/ttl"),
        (
            with_meta(json!({"callbackReference": "nowhere"})),
            400,
            "/callbackReference",
        ),
        (add_block("third", 1), 413, "udsf-max-blocks"),
        (add_block("notes", 2000), 413, "udsf-max-record-bytes"),
        (
            add_block("notes", 1).header("content-encoding", "gzip"),
            415,
            "Content-Encoding",
        ),
    ] {
        expect_detail(request.send(), status, words);
    }
    let read = sbi.get(record("r"));
    assert_eq!(read.etag(), etag);
    assert_record(read.parts(), &meta(), &blocks());
}

#[test]
fn blocks_are_read_and_written_one_by_one() {
    let server = start();
    let sbi = server.sbi();
    let all = record("r") + "/blocks";
    let one = record("r") + "/blocks/%3Cnew%3E";
    let put = |content: &str| sbi.request("PUT", &one).bytes(content);
    put("x").send().expect_problem(404, "RECORD_NOT_FOUND");
    sbi.get(&all).expect_problem(404, "RECORD_NOT_FOUND");
    put_meta(&sbi, "r", meta()).expect(201);
    sbi.get(&all).expect(204);
    record_put(&sbi, "r", &meta(), &blocks()).send().expect(204);

    let collection = sbi.get(&all).expect(200);
    assert_eq!(collection.media_type(), Some("multipart/parallel"));
    assert_eq!(collection.parts(), blocks());
    for block in blocks() {
        let read = sbi
            .get(format!("{all}/{}", block.id().unwrap()))
            .expect(200);
        assert_eq!(
            (read.header("content-type"), &read.body),
            (block.header("content-type"), &block.body)
        );
    }

    sbi.get(&one).expect_problem(404, "BLOCK_NOT_FOUND");
    assert_eq!(put("first").send().expect(201).location(), one);
    let previous = put("")
        .header("content-type", "text/csv")
        .query("get-previous", true)
        .send()
        .expect(200);
    assert_eq!(
        (previous.media_type(), &*previous.text()),
        (Some("application/octet-stream"), "first")
    );
    let empty = sbi.get(&one).expect(200);
    assert_eq!((empty.media_type(), &*empty.text()), (Some("text/csv"), ""));
    put("third").send().expect(204);
    assert_eq!(
        sbi.delete(format!("{one}?get-previous=true"))
            .expect(200)
            .text(),
        "third"
    );
    sbi.delete(&one).expect_problem(404, "BLOCK_NOT_FOUND");
    expect_detail(
        sbi.request("PUT", all.clone() + "/a%0D%0Ab").send(),
        400,
        "control character",
    );
    sbi.delete(all + "/notes").expect(204);
    assert_record(sbi.get(record("r")).parts(), &meta(), &blocks()[..1]);
}

#[test]
fn conditional_reads_answer_304_and_412() {
    let server = start();
    let sbi = server.sbi();
    let created = record_put(&sbi, "r", &meta(), &blocks()).send();
    for below in ["", "/meta", "/blocks", "/blocks/notes"] {
        let get = |name, value: &str| {
            sbi.request("GET", record("r") + below)
                .header(name, value)
                .send()
        };
        assert_eq!(
            get("if-none-match", &created.etag()).expect(304).etag(),
            created.etag()
        );
        get("if-none-match", "\"other\"").expect(200);
        get(
            "if-modified-since",
            created.header("last-modified").unwrap(),
        )
        .expect(304);
        get("if-modified-since", "Thu, 01 Jan 2015 00:00:00 GMT").expect(200);
        let failed =
            get("if-match", "\"other\"").expect_problem(412, "INCORRECT_CONDITIONAL_GET_REQUEST");
        let tags = if below == "/meta" {
            "/tags"
        } else {
            "/meta/tags"
        };
        assert_eq!(failed.json().pointer(tags), Some(&meta()["tags"]));
        assert_eq!(failed.etag(), created.etag());
    }
}

#[test]
fn conditional_writes_need_the_current_version() {
    let server = start();
    let sbi = server.sbi();
    let put = record_put(&sbi, "r", &meta(), &blocks());
    put.clone().header("if-match", "*").send().expect(412);
    let stale = put
        .clone()
        .header("if-none-match", "*")
        .send()
        .expect(201)
        .etag();
    put.clone().header("if-none-match", "*").send().expect(412);
    let mut etag = put.clone().send().expect(204).etag();

    let block = record("r") + "/blocks/notes";
    let delete = sbi.request("DELETE", record("r"));
    for request in [&put, &delete] {
        let refused = request
            .clone()
            .header("if-match", &stale)
            .query("get-previous", true)
            .send();
        assert_record(refused.expect(412).parts(), &meta(), &blocks());
    }
    for method in ["PUT", "DELETE"] {
        let request = sbi
            .request(method, &block)
            .header("if-match", &stale)
            .query("get-previous", true);
        assert_eq!(request.send().expect(412).body, blocks()[1].body);
    }
    sbi.request("PUT", &block)
        .header("if-none-match", "*")
        .send()
        .expect(412);
    sbi.request("PUT", block.clone() + "2")
        .header("if-match", "*")
        .send()
        .expect(412);

    let patch = |path| json!([{"op": "add", "path": path, "value": 1}]);
    let patch_part = Part::new(
        "patch",
        "application/json-patch+json",
        patch("/meta/x").to_string(),
    );
    for request in [
        put,
        sbi.request("PATCH", record("r")).parts(&[patch_part]),
        sbi.request("PATCH", record("r") + "/meta")
            .json_patch(&patch("/y")),
        sbi.request("PUT", &block).bytes("changed"),
        sbi.request("PUT", block.clone() + "2").bytes("added"),
        sbi.request("DELETE", &block),
        delete,
    ] {
        let refused = request.clone().header("if-match", &stale).send();
        refused.expect_problem(412, "INCORRECT_CONDITIONAL_GET_REQUEST");
        etag = request
            .header("if-match", &etag)
            .send()
            .expect_success()
            .etag();
    }
}

#[test]
fn a_meta_patch_reports_what_it_discards() {
    let server = start();
    let sbi = server.sbi();
    let path = record("r") + "/meta";
    let add = json!({"op": "add", "path": "/tags/supi/-", "value": "second"});
    sbi.patch(&path, &json!([add]))
        .expect_problem(404, "RECORD_NOT_FOUND");
    record_put(&sbi, "r", &json!({"tags": {"supi": ["first"]}}), &blocks())
        .send()
        .expect(201);

    expect_detail(sbi.patch(&path, &json!([])), 400, "one operation");
    expect_detail(
        sbi.patch(&path, &json!([add, {"op": "jump", "path": ""}])),
        400,
        "operation 1",
    );
    sbi.patch(
        &path,
        &json!([add, {"op": "add", "path": "/ttl", "value": 5}]),
    )
    .expect(400);
    sbi.patch(
        &path,
        &json!([add, {"op": "test", "path": "/tags/supi/0", "value": "no"}]),
    )
    .expect(422);
    sbi.merge_patch(&path, &json!({})).expect(415);
    assert!(found(&sbi, &compare("supi", "EQ", "second")).is_empty());

    let remove = |path| json!({"op": "remove", "path": path});
    let report = sbi
        .patch(&path, &json!([remove("/a"), add, remove("/b")]))
        .expect(200)
        .json();
    assert_eq!(
        [&report["report"][0]["path"], &report["report"][1]["path"]],
        ["/a", "/b"]
    );
    assert!(
        report["report"][1]["reason"]
            .as_str()
            .unwrap()
            .contains("index= 2")
    );
    assert_eq!(found(&sbi, &compare("supi", "EQ", "second")), ["r"]);

    sbi.patch(&path, &json!([remove("/tags/supi")])).expect(204);
    assert!(found(&sbi, &compare("supi", "EQ", "first")).is_empty());
    assert_record(sbi.get(record("r")).parts(), &json!({}), &blocks());
}

#[test]
fn a_record_patch_changes_meta_and_blocks_together_or_not_at_all() {
    let server = start();
    let sbi = server.sbi();
    let patch = |operations: Value, parts: &[Part]| {
        let patch = Part::new(
            "patch",
            "application/json-patch+json",
            operations.to_string(),
        );
        sbi.request("PATCH", record("r"))
            .parts(&[&[patch], parts].concat())
            .send()
    };
    let tag = json!({"op": "add", "path": "/meta/tags", "value": {"state": ["idle"]}});
    patch(json!([tag]), &[]).expect_problem(404, "RECORD_NOT_FOUND");
    let a = text_block("a", "A");
    let b = text_block("b", "B");
    record_put(&sbi, "r", &json!({}), &[a.clone(), b.clone()])
        .send()
        .expect(201);

    for (operation, path) in [
        (
            json!({"op": "remove", "path": "/blocks/none"}),
            "/blocks/none",
        ),
        (
            json!({"op": "add", "path": "/blocks/c", "value": "unsent"}),
            "/blocks/c",
        ),
        (json!({"op": "remove", "path": "/meta"}), "/meta"),
        (json!({"op": "add", "path": "/tags", "value": {}}), "/tags"),
    ] {
        let report = patch(json!([tag, operation]), &[]).expect(422).json();
        assert_eq!(report["report"][0]["path"], path);
    }
    expect_detail(
        patch(json!([tag]), &[text_block("stray", "")]),
        400,
        "stray",
    );
    assert_record(sbi.get(record("r")).parts(), &json!({}), &[a, b]);

    let operations = json!([
        tag,
        {"op": "copy", "from": "/blocks/a", "path": "/blocks/copy"},
        {"op": "replace", "path": "/blocks/a", "value": "sent"},
        {"op": "move", "from": "/blocks/b", "path": "/blocks/x~1y"},
    ]);
    patch(operations, &[Part::new("sent", "image/png", [0, 255])]).expect(204);
    let blocks = [
        Part::new("a", "image/png", [0, 255]),
        text_block("copy", "A"),
        text_block("x/y", "B"),
    ];
    assert_record(
        sbi.get(record("r")).parts(),
        &json!({"tags": {"state": ["idle"]}}),
        &blocks,
    );
    assert_eq!(found(&sbi, &compare("state", "EQ", "idle")), ["r"]);
}

#[test]
fn a_record_expires_at_its_ttl_with_a_callback() {
    let server = start();
    let consumer = Listener::start();
    let sbi = server.sbi();
    put_meta(&sbi, "never", json!({"ttl": "9999-12-31T23:59:59Z"})).expect(201);
    put_meta(&sbi, "silent", json!({"ttl": "2001-01-01T00:00:00Z"})).expect(201);
    let mut meta = json!({"ttl": FAR_FUTURE, "callbackReference": consumer.uri("/gone"), "tags": {"t": ["v"]}});
    record_put(&sbi, "r 1", &meta, &blocks()).send().expect(201);
    meta["ttl"] = json!(in_milliseconds(300));
    let sooner = json!([{"op": "replace", "path": "/ttl", "value": meta["ttl"]}]);
    sbi.patch(record("r 1") + "/meta", &sooner).expect(204);

    let notification = consumer.next();
    assert!(notification.at >= time_of(&meta["ttl"]));
    assert_eq!(
        notification.header("3gpp-sbi-callback"),
        Some("Nudsf_DataRepository_recordExpired")
    );
    assert_eq!(
        (&*notification.method, &*notification.path),
        ("POST", "/gone")
    );
    assert_eq!(
        notification.header("content-location").unwrap(),
        sbi.origin() + &record("r 1")
    );
    assert_record(notification.parts(), &meta, &blocks());
    sbi.get(record("r 1")).expect(404);
    assert!(found(&sbi, &compare("t", "EQ", "v")).is_empty());
    eventually("the other record to expire", || {
        sbi.get(record("silent")).status == 404
    });
    sbi.get(record("never")).expect(200);
}

#[test]
fn a_record_whose_ttl_was_removed_stays() {
    let server = start();
    let sbi = server.sbi();
    let meta = json!({"ttl": in_milliseconds(500)});
    put_meta(&sbi, "r", meta.clone()).expect(201);
    put_meta(&sbi, "r", json!({})).expect_success();
    // Deadlines pass in order on each shard.
    for id in (0..20).map(|number| format!("witness-{number}")) {
        put_meta(&sbi, &id, meta.clone()).expect(201);
    }
    eventually("the witnesses to expire", || {
        found(&sbi, &compare("", "GTE", "")).len() <= 1
    });
    sbi.get(record("r")).expect(200);
}

#[test]
fn a_ttl_past_the_maximum_is_shortened_or_refused() {
    let server = start_with(&["--udsf-max-ttl", "3600"]);
    let sbi = server.sbi();
    let put = record_put(&sbi, "r", &json!({"ttl": FAR_FUTURE}), &[]);
    for (request, status) in [
        (put.clone().query("get-previous", true), 201),
        (put.clone(), 200),
    ] {
        let earliest = SystemTime::now() + Duration::from_secs(3599);
        let granted = request.send().expect(status).parts()[0].json();
        let latest = SystemTime::now() + Duration::from_secs(3600);
        assert!((earliest..=latest).contains(&time_of(&granted["ttl"])));
        assert_eq!(sbi.get(record("r") + "/meta").json(), granted);
    }
    put.query("get-previous", true)
        .send()
        .expect_problem(403, "TTL_VALUE_NOT_ALLOWED");
    let patch = |ttl: &str| {
        sbi.patch(
            record("r") + "/meta",
            &json!([{"op": "add", "path": "/ttl", "value": ttl}]),
        )
    };
    patch(FAR_FUTURE).expect_problem(403, "TTL_VALUE_NOT_ALLOWED");
    patch(&in_milliseconds(600_000)).expect(204);
}

#[test]
fn storages_are_isolated_and_others_are_not_found() {
    let server = start_with(&[
        "--udsf-storage",
        "r/a",
        "--udsf-storage",
        "r/ab",
        "--udsf-storage",
        "ra/b",
    ]);
    let sbi = server.sbi();
    let parts = [Part::meta(&json!({"tags": {"t": ["v"]}}))];
    sbi.request("PUT", "/nudsf-dr/v1/r/a/records/x")
        .parts(&parts)
        .send()
        .expect(201);
    sbi.put(
        "/nudsf-timer/v1/r/a/timers/x",
        &json!({"expires": FAR_FUTURE}),
    )
    .expect(201);
    for storage in ["r/ab", "ra/b"] {
        sbi.get(format!("/nudsf-dr/v1/{storage}/records/x"))
            .expect_problem(404, "RECORD_NOT_FOUND");
        sbi.get(format!("/nudsf-timer/v1/{storage}/timers/x"))
            .expect_problem(404, "TIMER_NOT_FOUND");
        for filter in [compare("t", "EQ", "v"), compare("", "GTE", "")] {
            sbi.delete(format!("/nudsf-dr/v1/{storage}/records?filter={filter}"))
                .expect(204);
        }
    }
    sbi.get("/nudsf-dr/v1/r/a/records/x").expect(200);
    sbi.get(record("x")).expect_problem(404, "REALM_NOT_FOUND");
    sbi.get(timer("x")).expect_problem(404, "REALM_NOT_FOUND");
    sbi.get("/nudsf-dr/v1/r/b/subs-to-notify")
        .expect_problem(404, "STORAGE_NOT_FOUND");
    let refused = Server::builder(BINARY)
        .args(["--udsf-storage", "realm"])
        .try_start();
    refused.err().unwrap().expect_failure("REALM/STORAGE");
}
