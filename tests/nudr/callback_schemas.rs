//! Notifications and immediate reports, checked against 3GPP's own OpenAPI files.

use nudra_testkit::{Listener, Value, json, openapi};

use crate::documents::*;
use crate::udr::*;

/// Subscribes, writes the documents, asks for an immediate report, then removes the documents.
fn check_family(
    udr: &Udr,
    collection: &str,
    subscription: impl Fn(&Listener) -> Value,
    documents: &[(String, Value)],
    report: Option<(&str, &str)>,
) {
    let operation = openapi::operation("POST", &full(collection)).unwrap();
    let consumer = Listener::start();
    let check_next = || {
        let notification = consumer.next();
        operation
            .check_callback(&notification)
            .unwrap_or_else(|fault| panic!("{notification}: {fault}"));
    };
    let created = udr.post(collection, &subscription(&consumer)).expect(201);
    openapi::check_response(&created).unwrap();
    for (path, document) in documents {
        udr.provision(path, document.clone());
        check_next();
    }
    if let Some((flag, member)) = report {
        let reported = udr
            .post(
                collection,
                &with(subscription(&consumer), json!({flag: true})),
            )
            .expect(201);
        openapi::check_response(&reported).unwrap();
        assert!(reported.json().get(member).is_some(), "{reported}");
        udr.delete(&reported.location()).expect(204);
    }
    for (path, _) in documents {
        udr.deprovision(path);
        check_next();
    }
    udr.delete(&created.location()).expect(204);
}

#[test]
#[ignore = "needs 3GPP's OpenAPI files"]
fn every_familys_notifications_and_reports_fit_their_callbacks() {
    let udr = Udr::start();
    let one = |path: &str, document| (path.to_owned(), document);
    let options = || json!({"notifId": "n", "supportedFeatures": features(&[1, 10, 11, 13])});
    let report = Some(("immediateReport", "report"));
    let reports = Some(("immRep", "immReports"));

    let documents: Vec<_> = provisioned_data_sets()
        .into_iter()
        .map(|(.., path, document)| (path, document))
        .collect();
    let stateless =
        json!({"originalCallbackReference": UNCALLED, "sdmSubscription": sdm_subscription(NF_A)});
    check_family(
        &udr,
        SUBSCRIPTIONS,
        |consumer| with(data_subscription(consumer, &["~/UE"]), stateless.clone()),
        &documents,
        report,
    );
    let shared = one("~/shared-data/00101-a", json!({"sharedDataId": "00101-a"}));
    check_family(
        &udr,
        SUBSCRIPTIONS,
        |consumer| data_subscription(consumer, &["~/shared-data"]),
        &[shared],
        report,
    );

    let collection = "/policy-data/subs-to-notify";
    let mut documents = policy_data_sets()
        .map(|(path, document, ..)| one(path, document))
        .to_vec();
    documents.push(one(
        "/policy-data/ues/UE/operator-specific-data",
        json!({"a": container(1)}),
    ));
    let paths: Vec<_> = documents.iter().map(|(path, _)| path.as_str()).collect();
    check_family(
        &udr,
        collection,
        |consumer| with(uri_subscription(consumer, &paths), options()),
        &documents,
        reports,
    );
    let fragments = with(
        options(),
        json!({"monResItems": [{"monResourceUri": full(paths[0]), "items": ["/subscCats"]}]}),
    );
    check_family(
        &udr,
        collection,
        |consumer| with(uri_subscription(consumer, &paths), fragments.clone()),
        &documents[..1],
        reports,
    );

    let documents = [
        one(
            "/exposure-data/UE/access-and-mobility-data",
            json!({"roamingStatus": true}),
        ),
        one(
            "/exposure-data/UE/session-management-data/5",
            json!({"dnn": "ims"}),
        ),
    ];
    check_family(
        &udr,
        "/exposure-data/subs-to-notify",
        |consumer| {
            with(
                uri_subscription(consumer, &["/exposure-data/UE"]),
                options(),
            )
        },
        &documents,
        reports,
    );

    let filtered =
        |consumer: &Listener, filter| with(json!({"notificationUri": consumer.uri("/")}), filter);
    let mut documents = application_data_sets()
        .map(|(.., path, document)| one(path, document))
        .to_vec();
    documents.push(one("/application-data/pfds/a", pfd("a")));
    check_family(
        &udr,
        "/application-data/subs-to-notify",
        |consumer| filtered(consumer, options()),
        &documents,
        reports,
    );

    let document = one(
        "/application-data/influenceData/a",
        influence("a", json!({"supi": UE})),
    );
    check_family(
        &udr,
        "/application-data/influenceData/subs-to-notify",
        |consumer| filtered(consumer, with(options(), json!({"supis": [UE]}))),
        &[document],
        reports,
    );

    let documents = [one(
        "/nf-groups/UDM/east",
        json!({"supiRanges": [{"start": "001010000000000", "end": "001010000000999"}]}),
    )];
    check_family(
        &udr,
        "/nudr-group-id-map/v1/nf-group-ids/subscriptions",
        |consumer| filtered(consumer, json!({"nfType": "UDM", "nfGroupId": "east"})),
        &documents,
        None,
    );
}
