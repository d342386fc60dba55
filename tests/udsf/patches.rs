//! What a patch of a record or of its meta discards, refuses and leaves alone.

use super::*;

fn patch_record(sbi: &Client, patch: Value, blocks: &[Part]) -> Response {
    let patch = Part::new("patch", "application/json-patch+json", patch.to_string());
    let parts = [&[patch], blocks].concat();
    sbi.request("PATCH", record("r")).parts(&parts).send()
}

fn with_a_record() -> (Server, Client) {
    let server = start();
    let sbi = server.sbi();
    put_tags(&sbi, "r", json!({"old": ["v"]}));
    (server, sbi)
}

fn meta() -> String {
    record("r") + "/meta"
}

#[test]
fn a_block_is_named_by_its_content_id_with_or_without_brackets() {
    let (_server, sbi) = with_a_record();
    for value in ["<1@smf.example>", "1@smf.example"] {
        let patch = json!([{"op": "add", "path": "/blocks/b", "value": value}]);
        patch_record(&sbi, patch, &[text_block("<1@smf.example>", value)]).expect(204);
        assert_eq!(sbi.get(record("r") + "/blocks/b").text(), value);
    }
}

#[test]
fn a_record_patch_with_an_invalid_result_is_reported() {
    let (_server, sbi) = with_a_record();
    let etag = sbi.get(meta()).etag();
    for (path, value) in [("/meta/tags/old/-", "v"), ("/meta/ttl", "soon")] {
        let patch = json!([{"op": "add", "path": path, "value": value}]);
        let report = patch_record(&sbi, patch, &[]).expect(422).json();
        assert!(
            path.starts_with(report["report"][0]["path"].as_str().unwrap()),
            "{report}"
        );
    }
    assert_eq!(sbi.get(meta()).etag(), etag);
}

#[test]
fn a_record_patch_passes_over_an_attribute_of_a_later_release() {
    let (_server, sbi) = with_a_record();
    let patch = |path| json!([{"op": "remove", "path": path}, {"op": "add", "path": "/meta/vendor", "value": 1}]);
    patch_record(&sbi, patch("/meta/ttl"), &[]).expect(422);
    patch_record(&sbi, patch("/meta/laterRelease"), &[]).expect(204);
    assert_eq!(sbi.get(meta()).json()["vendor"], 1);
}

#[test]
fn a_tag_can_be_added_after_the_last_was_removed() {
    let (_server, sbi) = with_a_record();
    let remove = |path| json!([{"op": "remove", "path": path}]);
    let add = |path| json!([{"op": "add", "path": path, "value": ["v"]}]);
    sbi.patch(meta(), &remove("/tags/old")).expect(204);
    sbi.patch(meta(), &add("/tags/new")).expect(204);
    patch_record(&sbi, remove("/meta/tags/new"), &[]).expect(204);
    patch_record(&sbi, add("/meta/tags/newer"), &[]).expect(204);
    assert_eq!(sbi.get(meta()).json(), json!({"tags": {"newer": ["v"]}}));
}

#[test]
fn a_patch_that_is_wholly_discarded_leaves_the_version() {
    let (_server, sbi) = with_a_record();
    let etag = sbi.get(meta()).etag();
    let answer = sbi.patch(meta(), &json!([{"op": "remove", "path": "/ttl"}]));
    assert_eq!(answer.expect(200).etag(), etag);
    assert_eq!(sbi.get(meta()).etag(), etag);
}

#[test]
fn the_zero_time_is_no_ttl_to_lose_a_record_to() {
    let (_server, sbi) = with_a_record();
    let zero = "0001-01-01T00:00:00Z";
    put_meta(&sbi, "r", json!({"ttl": zero}))
        .expect(400)
        .expect_invalid_param("/ttl");
    sbi.patch(
        meta(),
        &json!([{"op": "add", "path": "/ttl", "value": zero}]),
    )
    .expect(400);
    sbi.get(meta()).expect(200);
}
