//! Calls through an SCP that redirects them, and what they say of their target and sender.

use nudra_testkit::{Listener, Reply, json};

use crate::nrf::provision_a_change;
use crate::subscriber::provisioned;
use crate::{UDR_ID, nudra};

const TARGET: &str = "3gpp-sbi-target-apiroot";

/// An SCP that sends every call on to `other`.
fn redirecting_to(other: &Listener) -> Listener {
    let scp = Listener::start();
    let body = json!({"cause": "SCP_REDIRECTION", "targetScp": other.uri("/scp")});
    let reply = Reply::json(307, &body).header("location", other.uri("/ignored"));
    scp.respond_with(move |_| reply.clone());
    scp
}

#[test]
fn a_notification_goes_through_the_scp_that_another_names() {
    let [second, udm] = [(); 2].map(|()| Listener::start());
    let first = redirecting_to(&second);
    let callback = udm.uri("/changes").replace("://", "://udm:word@");
    let flags = ["--scp", &first.uri(""), "--implicit-udm", &callback];
    let server = provisioned(nudra().args(flags).args(["--nf-instance-id", UDR_ID]));
    provision_a_change(&server);
    let call = second.next();
    assert_eq!(call.path, "/scp/changes");
    assert_eq!(call.header(TARGET), Some(&*udm.uri("")));
    let sender = format!("srcinst={UDR_ID}");
    assert_eq!(call.header("3gpp-sbi-nf-peer-info"), Some(&*sender));
}

#[test]
fn an_answer_cannot_name_an_scp_that_the_callback_policy_refuses() {
    let udm = Listener::start();
    let server = provisioned(nudra().args(["--implicit-udm", &udm.uri("")]));
    let body = json!({"cause": "SCP_REDIRECTION", "targetScp": server.admin().origin()});
    udm.script([Reply::json(307, &body)]);
    provision_a_change(&server);
    server.wait_for_log("names nudra's own admin listener");
}

#[test]
fn the_prefix_of_the_nrf_is_part_of_the_target() {
    let [second, nrf] = [(); 2].map(|()| Listener::start());
    let first = redirecting_to(&second);
    let flags = ["--scp", &first.uri(""), "--nrf", &nrf.uri("/a/b")];
    let _server = nudra().args(flags).start();
    let call = second.next();
    assert!(call.path.starts_with("/scp/nnrf-nfm/v1/"), "{call}");
    assert_eq!(call.header(TARGET), Some(&*nrf.uri("/a/b")));
}
