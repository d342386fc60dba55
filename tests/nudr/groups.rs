//! 5G VN groups, MBS groups and group identifiers.

use nudra_testkit::json;

use crate::documents::*;
use crate::udr::*;

const A: &str = "extgroupid-a@example.org";
const B: &str = "extgroupid-b@example.org";
const IDENTIFIERS: &str = "~/group-data/group-identifiers";
/// Each collection, and the attribute that lists a group's members.
const COLLECTIONS: [(&str, &str); 2] = [
    ("~/group-data/5g-vn-groups", "members"),
    ("~/group-data/mbs-group-membership", "multicastGroupMemb"),
];

#[test]
fn groups_are_a_map_by_external_id_that_members_and_internal_ids_narrow() {
    let udr = Udr::start();
    for (collection, members) in COLLECTIONS {
        assert_eq!(udr.read(collection), json!({}));
        let a = json!({members: [GPSI, "msisdn-15550101"], "internalGroupIdentifier": GROUP_A});
        let b = json!({members: ["msisdn-15550102"], "internalGroupIdentifier": GROUP_B});
        udr.put(&format!("{collection}/{A}"), &a).expect(201);
        udr.put(&format!("{collection}/{B}"), &b).expect(201);
        assert_eq!(udr.read(collection), json!({A: a, B: b}));
        assert_eq!(
            udr.read(&format!(
                "{collection}?gpsis={GPSI},msisdn-15550101,msisdn-15550199"
            )),
            json!({A: a})
        );
        assert_eq!(
            udr.read(&format!(
                "{collection}/internal?internal-group-ids={GROUP_B}"
            )),
            json!({B: b})
        );
        udr.patch(
            &format!("{collection}/{A}"),
            json!([{"op": "remove", "path": format!("/{members}/0")}]),
        )
        .expect(204);
        assert_eq!(udr.read(&format!("{collection}?gpsis={GPSI}")), json!({}));
        udr.delete(&format!("{collection}/{B}")).expect(204);
        assert_eq!(
            udr.read(&format!(
                "{collection}/internal?internal-group-ids={GROUP_B}"
            )),
            json!({})
        );
        udr.expect_missing(&format!("{collection}/{B}"), "GROUP_IDENTIFIER_NOT_FOUND");
        udr.delete(&format!("{collection}/{B}"))
            .expect_problem(404, "GROUP_IDENTIFIER_NOT_FOUND");
    }
}

#[test]
fn the_udr_allocates_an_internal_id_that_no_consumer_can_change() {
    let udr = Udr::start_with(&["--group-plmn", "999-70"]);
    for (collection, members) in COLLECTIONS {
        let path = format!("{collection}/{A}");
        let group = json!({members: [GPSI]});
        let created = udr.put(&path, &group).expect(201).json();
        let id = created["internalGroupIdentifier"].as_str().unwrap();
        assert_eq!(&id[8..16], "-999-70-");
        assert_ne!(
            udr.put(&format!("{collection}/{B}"), &group)
                .expect(201)
                .json()["internalGroupIdentifier"],
            id
        );
        udr.put(&path, &group).expect(403);
        udr.patch(
            &path,
            op("replace", "/internalGroupIdentifier", json!(GROUP_A)),
        )
        .expect_problem(403, "MODIFICATION_NOT_ALLOWED");
        assert_eq!(
            udr.read(&format!("{collection}/internal?internal-group-ids={id}")),
            json!({A: created})
        );
    }
}

#[test]
fn group_identifiers_list_their_ues_only_when_asked() {
    let udr = Udr::start();
    let ids = json!({"extGroupId": A, "intGroupId": GROUP_A});
    let whole = udr.provision(
        IDENTIFIERS,
        with(ids.clone(), json!({"ueIdList": [{"supi": UE}]})),
    );
    udr.provision(IDENTIFIERS, json!({"extGroupId": B, "intGroupId": GROUP_B}));
    for query in [
        format!("ext-group-id={A}"),
        format!("int-group-id={GROUP_A}"),
    ] {
        assert_eq!(udr.read(&format!("{IDENTIFIERS}?{query}")), ids);
        assert_eq!(
            udr.read(&format!("{IDENTIFIERS}?{query}&ue-id-ind=false")),
            ids
        );
        assert_eq!(
            udr.read(&format!("{IDENTIFIERS}?{query}&ue-id-ind=true")),
            whole
        );
    }
    udr.get(IDENTIFIERS)
        .expect_problem(400, "MANDATORY_QUERY_PARAM_MISSING");
    udr.expect_missing(
        &format!("{IDENTIFIERS}?ext-group-id={A}&int-group-id={GROUP_B}"),
        "GROUP_IDENTIFIER_NOT_FOUND",
    );
    udr.deprovision(&format!("{IDENTIFIERS}?ext-group-id={A}"));
    udr.expect_missing(
        &format!("{IDENTIFIERS}?int-group-id={GROUP_A}"),
        "GROUP_IDENTIFIER_NOT_FOUND",
    );
}

#[test]
fn group_identifiers_are_also_found_in_vn_and_mbs_groups() {
    let udr = Udr::start();
    udr.provision(AM_DATA, json!({"gpsis": [GPSI]}));
    for ((collection, members), (external, internal)) in
        COLLECTIONS.into_iter().zip([(A, GROUP_A), (B, GROUP_B)])
    {
        udr.put(
            &format!("{collection}/{external}"),
            &json!({members: [GPSI], "internalGroupIdentifier": internal}),
        )
        .expect(201);
        let ids = json!({"extGroupId": external, "intGroupId": internal});
        assert_eq!(
            udr.read(&format!("{IDENTIFIERS}?int-group-id={internal}")),
            ids
        );
        assert_eq!(
            udr.read(&format!(
                "{IDENTIFIERS}?ext-group-id={external}&ue-id-ind=true"
            )),
            with(ids, json!({"ueIdList": [{"supi": UE, "gpsiList": [GPSI]}]}))
        );
    }
}

#[test]
fn a_group_pp_profile_keeps_the_asked_groups_and_all() {
    let udr = Udr::start();
    for ((collection, _), map) in COLLECTIONS
        .into_iter()
        .zip(["allowedMtcProviders", "allowedMbsInfos"])
    {
        let path = format!("{collection}/pp-profile-data");
        let allowed = json!([{"afId": "af"}]);
        udr.provision(
            &path,
            json!({map: {A: allowed, B: allowed, "ALL": allowed}}),
        );
        assert_eq!(
            names(&udr.read(&format!("{path}?ext-group-ids={B}"))[map]),
            ["ALL", B]
        );
        assert_eq!(udr.read(collection), json!({}));
    }
}

#[test]
fn a_groups_ee_subscriptions_take_their_children_along() {
    let udr = Udr::start();
    let collection = format!("~/group-data/{A}/ee-subscriptions");
    assert_eq!(udr.read(&collection), json!([]));
    let ee = udr.create(&collection, &ee_subscription("ROAMING_STATUS"));
    let child = format!("{ee}/hss-subscriptions");
    udr.put(&child, &hss_subscriptions()).expect(201);
    assert_eq!(udr.read(&child), hss_subscriptions());
    assert_eq!(udr.read(&collection), json!([udr.read(&ee)]));
    udr.delete(&ee).expect(204);
    udr.get(&child).expect(404);
}

#[test]
fn no_two_groups_get_one_internal_id() {
    let udr = Udr::start();
    let path = |name: &str| format!("~/group-data/5g-vn-groups/extgroupid-{name}@example.org");
    let group = json!({"internalGroupIdentifier": GROUP_A});
    assert_eq!(udr.put(&path("a"), &group).expect(201).json(), group);
    let allocated = udr.put(&path("b"), &group).expect(201).json();
    assert_ne!(
        allocated["internalGroupIdentifier"].as_str().unwrap(),
        GROUP_A
    );
    udr.admin("PUT", &path("c")).json(&group).send().expect(409);
    udr.provision(&path("a"), with(group, json!({"members": [GPSI]})));
}

#[test]
fn a_deleted_subscriber_leaves_the_provisioned_groups() {
    let udr = Udr::start();
    let path = "~/group-data/group-identifiers";
    udr.provision(
        path,
        json!({"intGroupId": GROUP_A, "ueIdList": [{"supi": UE}, {"supi": OTHER_UE}]}),
    );
    udr.deprovision("~/UE");
    let group = udr.read(&format!("{path}?int-group-id={GROUP_A}&ue-id-ind=true"));
    assert_eq!(group["ueIdList"], json!([{"supi": OTHER_UE}]));
}
