//! The operator's access to stored documents on the admin listener.

use nudra_testkit::{Listener, encode, json};

use crate::documents::*;
use crate::udr::*;

#[test]
fn what_consumers_only_read_is_written_on_the_admin_listener() {
    let udr = Udr::start();
    let data_sets = provisioned_data_sets()
        .into_iter()
        .filter(|(name, ..)| *name != "PP_DATA");
    let mut documents: Vec<_> = data_sets
        .map(|(.., path, document)| (path, document))
        .collect();
    let time_sync = json!({"afReqAuthorizations": {"astiAllowedInfo": {"astiAllowed": true}}, "serviceIds": [{"reference": "r"}]});
    documents.extend(
        [
            ("~/UE/time-sync-data", time_sync),
            ("~/UE/ranging-slpos-data", json!({})),
            ("~/UE/coverage-restriction-data", json!({})),
            (
                "~/UE/service-specific-authorization-data/AF_GUIDANCE_FOR_URSP",
                authorization(),
            ),
            ("~/shared-data/00101-a", json!({"sharedDataId": "00101-a"})),
            (
                "~/group-data/extgroupid-a@example.org/ee-profile-data",
                json!({}),
            ),
            ("~/group-data/5g-vn-groups/pp-profile-data", json!({})),
            (
                "~/group-data/mbs-group-membership/pp-profile-data",
                json!({}),
            ),
            (
                "/policy-data/sponsor-connectivity-data/s",
                json!({"aspIds": ["a"]}),
            ),
            ("/policy-data/plmns/00101/ue-policy-set", json!({})),
            (
                &format!(
                    "/policy-data/mbs-session-pol-data/{}",
                    encode(r#"{"afAppId":"a"}"#)
                ),
                json!({}),
            ),
            ("/application-data/dnai-eas-mappings/a", dnai_mapping("a")),
            (
                "/aiot-data/af-authorization-data",
                json!({"afAuthData": {"a": {"afId": "a"}}}),
            ),
        ]
        .map(|(path, document)| (path.to_owned(), document)),
    );
    for (path, document) in documents {
        for method in ["PUT", "PATCH", "DELETE"] {
            let refusal = udr
                .request(method, &path)
                .json(&document)
                .send()
                .expect(405);
            assert_eq!(refusal.header("allow"), Some("GET"));
        }
        udr.admin("PUT", &path).json(&document).send().expect(201);
        assert_eq!(udr.admin("GET", &path).send().expect(200).json(), document);
        udr.admin("PATCH", &path)
            .json_patch(&op("test", "", document))
            .send()
            .expect(204);
        udr.deprovision(&path);
        udr.admin("GET", &path).send().expect(404);
    }
}

#[test]
fn what_consumers_only_patch_is_created_on_the_admin_listener() {
    let udr = Udr::start();
    for (path, document) in [
        (&*AUTHENTICATION.replace("UE", OTHER_UE), authentication()),
        ("~/UE/identity-data", json!({"gpsiList": [GPSI]})),
        ("~/UE/pp-data", json!({})),
        ("/policy-data/ues/UE/am-data", json!({})),
        ("/policy-data/ues/UE/sm-data", sm_policy()),
        ("/policy-data/slice-control-data/1", json!({})),
        (
            &format!("/policy-data/group-control-data/{GROUP_A}"),
            json!({}),
        ),
        (
            "/aiot-data/aiot-device-profile-data/AAAA",
            aiot_profile("AAAA"),
        ),
    ] {
        assert_eq!(
            udr.put(path, &document).expect(405).header("allow"),
            Some("GET, PATCH")
        );
        udr.admin("PUT", path).json(&document).send().expect(201);
        udr.get(path).expect(200);
    }
}

#[test]
fn the_operator_may_patch_anything_in_either_format_within_the_schema() {
    let udr = Udr::start();
    let admin = udr.server.admin();
    let key = "f".repeat(32);
    admin
        .patch(
            full(AUTHENTICATION),
            &op("replace", "/encPermanentKey", json!(key)),
        )
        .expect(204);
    admin
        .merge_patch(full(AUTHENTICATION), &json!({"algorithmId": "milenage"}))
        .expect(204);
    admin
        .merge_patch(full(AUTHENTICATION), &json!({"authenticationMethod": null}))
        .expect_problem(422, "UNPROCESSABLE_REQUEST");
    admin
        .put(full(AUTHENTICATION), &json!({}))
        .expect_problem(400, "MANDATORY_IE_MISSING");
    assert_eq!(
        udr.read(AUTHENTICATION),
        with(
            authentication(),
            json!({"encPermanentKey": key, "algorithmId": "milenage"})
        )
    );
}

#[test]
fn withdrawing_a_subscriber_notifies_and_removes_all_that_is_only_its_own() {
    let udr = Udr::start();
    let consumer = Listener::start();
    let bystander = Listener::start();
    udr.add_user(OTHER_UE);
    let policy = "/policy-data/ues/UE/am-data";
    let exposure = "/exposure-data/UE/access-and-mobility-data";
    udr.provision(AM_DATA, json!({"gpsis": [GPSI]}));
    udr.provision(policy, json!({}));
    udr.put(AMF, &amf(NF_A)).expect(201);
    udr.put(exposure, &json!({"roamingStatus": true}))
        .expect(201);
    let own = [
        udr.create(SUBSCRIPTIONS, &data_subscription(&consumer, &[AMF])),
        udr.create(
            "/policy-data/subs-to-notify",
            &uri_subscription(&bystander, &[policy]),
        ),
        udr.create(
            "/exposure-data/subs-to-notify",
            &uri_subscription(&bystander, &[exposure]),
        ),
        udr.create(
            "/application-data/influenceData/subs-to-notify",
            &json!({"notificationUri": bystander.uri("/"), "supis": [UE]}),
        ),
    ];
    let shared = udr.create(
        SUBSCRIPTIONS,
        &data_subscription(&bystander, &[AMF, &format!("~/{OTHER_UE}")]),
    );

    udr.delete("~/UE").expect(405);
    udr.deprovision("~/UE");
    assert_eq!(
        consumer.next().json()["notifyItems"][0]["changes"],
        json!([{"op": "REMOVE", "path": "", "origValue": amf(NF_A)}])
    );
    for path in [
        AUTHENTICATION,
        AM_DATA,
        AMF,
        policy,
        exposure,
        &format!("~/{GPSI}/identity-data"),
    ] {
        udr.expect_missing(path, "USER_NOT_FOUND");
    }
    for path in own {
        udr.delete(&path)
            .expect_problem(404, "SUBSCRIPTION_NOT_FOUND");
    }
    udr.get(&shared).expect(200);
    udr.get(&format!("~/{OTHER_UE}")).expect(200);
    udr.admin("DELETE", "~/UE")
        .send()
        .expect_problem(404, "USER_NOT_FOUND");
}

#[test]
fn a_subscriber_is_not_removed_with_a_query_or_a_stale_etag() {
    let udr = Udr::start();
    let remove_if = |etag: &str| udr.admin("DELETE", "~/UE").header("if-match", etag).send();
    udr.put(AMF, &amf(NF_A)).expect(201);
    let stale = udr.get("~/UE").expect(200).etag();
    udr.put(AMF, &amf(NF_B)).expect(204);
    remove_if(&stale).expect(412);
    let narrowed = udr.admin("DELETE", "~/UE?dataset-names=AM").send();
    narrowed.expect_problem(400, "INVALID_QUERY_PARAM");
    remove_if(&udr.get("~/UE").expect(200).etag()).expect(204);
    udr.expect_missing(AMF, "USER_NOT_FOUND");
}

#[test]
fn a_change_of_the_default_plmn_is_told_under_the_plmn_of_the_registration() {
    let udr = Udr::start();
    let mut registration = amf(NF_A);
    registration["guami"]["plmnId"] = json!({"mcc": "310", "mnc": "410"});
    udr.put(AMF, &registration).expect(201);
    let consumer = udr.watch(&["~/UE"]);
    udr.provision("~/UE/default/provisioned-data/sms-data", json!({}));
    let told = consumer.next().json();
    let resource = told["notifyItems"][0]["resourceId"].as_str().unwrap();
    assert!(
        resource.ends_with("/310410/provisioned-data/sms-data"),
        "{resource}"
    );
}

#[test]
fn a_subscription_may_precede_its_subscriber() {
    const NEWCOMER: &str = "~/imsi-001019999999999/pp-data";
    let udr = Udr::start();
    udr.expect_missing(NEWCOMER, "USER_NOT_FOUND");
    let consumer = udr.watch(&[NEWCOMER]);
    udr.provision(NEWCOMER, json!({}));
    assert_eq!(consumer.next().json()["ueId"], "imsi-001019999999999");
}

#[test]
fn an_implicitly_subscribed_udm_hears_of_provisioning_and_withdrawal() {
    let udm = Listener::start();
    let udr = Udr::start_with(&["--implicit-udm", &udm.uri("/implicit")]);
    udr.put(AMF, &amf(NF_A)).expect(201);
    udr.provision(AM_DATA, json!({"rfspIndex": 1}));
    let provisioned = udm.next().json();
    assert_eq!(provisioned["ueId"], UE);
    assert_eq!(
        provisioned["notifyItems"][0]["resourceId"],
        udr.server.sbi().origin() + &full(AM_DATA)
    );
    udr.deprovision("~/UE");
    assert_eq!(
        udm.next().json()["notifyItems"],
        json!([{"resourceId": udr.server.sbi().origin() + &full(AMF), "changes": [{"op": "REMOVE", "path": "", "origValue": amf(NF_A)}]}])
    );
    udr.server.wait_for_deliveries();
    udm.expect_no_more();
}
