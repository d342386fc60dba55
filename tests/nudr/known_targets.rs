//! A worker checks each target only once. Whatever it remembers, every answer is that of the
//! general path, which a request takes if its UE is percent-encoded.

use nudra_testkit::{Response, json};

use crate::udr::*;

fn essence(answer: Response) -> (u16, Option<String>, String) {
    let etag = answer.header("etag").map(String::from);
    (answer.status, etag, answer.text().to_string())
}

#[test]
fn known_targets_are_answered_as_new_ones_are() {
    let udr = Udr::start();
    udr.provision(
        AM_DATA,
        json!({"rfspIndex": 1, "gpsis": [GPSI], "micoAllowed": true}),
    );
    udr.provision(&AM_DATA.replace("UE", OTHER_UE), json!({"rfspIndex": 2}));
    udr.provision("/policy-data/ues/UE/am-data", json!({"subscCats": ["a"]}));
    let mut targets = Vec::from(
        [
            AUTHENTICATION,
            AMF,
            AM_DATA,
            "~/UE/00102/provisioned-data/am-data",
            "~/UE/0010/provisioned-data/am-data",
            "~/UE/00101/provisioned-data/am%2Ddata?fields=rfspIndex",
            "~/UE/00101/provisioned-data/am-data?fields=micoAllowed,/rfspIndex",
            "~/UE/00101/provisioned-data/sm-data?single-nssai=x",
            "~/UE/00101/provisioned-data?dataset-names=AM",
            "~/UE/context-data/smf-registrations",
            "~/UE/context-data/smf-registrations/256",
            "~/UE/am-data",
            "/policy-data/ues/UE/am-data",
        ]
        .map(full),
    );
    // More than a worker remembers.
    targets.extend((0..600).map(|id| full(&format!("~/UE/pp-data-store/af-{id}"))));
    targets.extend_from_within(..13);
    for target in targets {
        let ues = [UE, OTHER_UE, GPSI, "msisdn-15550999", "nai-a@example.org"];
        let is_filler = target.contains("pp-data-store");
        for ue in &ues[..if is_filler { 1 } else { ues.len() }] {
            let encoded = format!("%{:02X}{}", ue.as_bytes()[0], &ue[1..]);
            for method in ["GET", "POST"] {
                let [known, general] = [*ue, &encoded]
                    .map(|ue| essence(udr.request(method, &target.replace(UE, ue)).send()));
                assert_eq!(known, general, "{method} {target} for {ue}");
            }
        }
    }
}
