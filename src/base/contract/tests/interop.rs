//! What real cores send, answer and store must fit the contract.

use nudra_testkit::shared_dir;
use serde_json::Value;

use crate::base::contract::{Method, contract};

fn documents(file: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(shared_dir().join("interop").join(file)).unwrap();
    let documents = serde_json::Deserializer::from_str(&text).into_iter();
    let documents: Vec<_> = documents.map(Result::unwrap).collect();
    assert!(!documents.is_empty(), "{file} is empty");
    documents
}

#[test]
#[ignore = "needs ../shared"]
fn every_exchange_of_an_open5gs_attach_fits() {
    for exchange in documents("open5gs-attach.jsonl") {
        let target = exchange["path"].as_str().unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let route = contract().route(path).unwrap();
        route.check_variables().unwrap();
        let method = Method::parse(exchange["method"].as_str().unwrap()).unwrap();
        let operation = route.resource.operation(method).unwrap();
        operation.parse_query(query, 64).unwrap();
        let (schema, mut body) = match operation.bodies.first() {
            Some(body) => (body.schema, exchange["body"].clone()),
            None if exchange["status"] == 200 => {
                (route.resource.document, exchange["response_body"].clone())
            }
            None => continue,
        };
        // Its own wrapping of this data set, which nudra only ever writes.
        if let Some(list) = body.pointer("/smData/SessionManagementSubscriptionDataList") {
            body["smData"] = list.clone();
        }
        assert_eq!(
            schema.unwrap().validate(&body.to_string()),
            Ok(()),
            "{}",
            exchange["step"]
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn every_document_of_a_free5gc_subscriber_fits() {
    let provisioned = |name| format!("subscriptionData.provisionedData.{name}");
    let keys = "subscriptionData.authenticationData.authenticationSubscription";
    for (collection, name) in [
        (keys.into(), "AuthenticationSubscription"),
        ("subscriptionData.identityData".into(), "IdentityData"),
        (provisioned("amData"), "AccessAndMobilitySubscriptionData"),
        (provisioned("smData"), "SessionManagementSubscriptionData"),
        (
            provisioned("smfSelectionSubscriptionData"),
            "SmfSelectionSubscriptionData",
        ),
        ("policyData.ues.amData".into(), "AmPolicyData"),
        ("policyData.ues.smData".into(), "SmPolicyData"),
    ] {
        for document in documents(&format!("free5gc/{collection}.json")) {
            let outcome = contract()
                .schema(name)
                .unwrap()
                .validate(&document.to_string());
            assert_eq!(outcome, Ok(()), "{collection}");
        }
    }
}
