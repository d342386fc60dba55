//! What a consumer's certificate adds to its token.

use nudra_testkit::{Client, Identity, Pki, Server, ServerBuilder, json};
use rcgen::{CustomExtension, SanType};

use crate::oauth::{Issuer, expect_challenge};
use crate::subscriber::{AUTHENTICATION, provisioned};
use crate::{UDM_ID, nudra};

const AMF_ID: &str = "0c000000-0000-4000-8000-00000000000c";
const SCP_ID: &str = "0e000000-0000-4000-8000-00000000000e";

/// A certificate as TS 33.310 §6.1.3c has it.
fn nf_certificate(pki: &Pki, host: &str, instance: &str, nf_type: Option<&str>) -> Identity {
    const SEQUENCE: u8 = 0x30;
    const IA5_STRING: u8 = 0x16;
    pki.issue_with(host, |params| {
        params.subject_alt_names = vec![
            SanType::DnsName(host.try_into().unwrap()),
            SanType::URI(format!("urn:uuid:{instance}").try_into().unwrap()),
        ];
        params.custom_extensions.extend(nf_type.map(|nf_type| {
            let length = nf_type.len() as u8;
            let der = [
                &[SEQUENCE, length + 2, IA5_STRING, length],
                nf_type.as_bytes(),
            ]
            .concat();
            CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 1, 34], der)
        }));
    })
}

fn with_mutual_tls(builder: ServerBuilder, pki: &Pki) -> Server {
    let builder = builder.arg("--http1").tls(pki);
    provisioned(builder.arg("--tls-client-ca").arg(pki.ca_file()))
}

/// One client for each version of HTTP.
fn showing(server: &Server, pki: &Pki, identity: &Identity) -> [Client; 2] {
    let client = Client::with_tls(server.sbi_address(), pki.client_config(Some(identity)));
    [client.over_http1(), client]
}

#[test]
fn a_token_serves_only_the_instance_that_the_certificate_names_or_an_scp() {
    let (pki, issuer) = (Pki::generate(), Issuer::new());
    let flags = [
        "--workers",
        "1",
        "--scp",
        "https://scp.invalid",
        "--oauth-scp",
        SCP_ID,
    ];
    let server = with_mutual_tls(issuer.guard().args(flags), &pki);
    let udms_token = format!("Bearer {}", issuer.token(json!({})));
    for (identity, is_served) in [
        (
            nf_certificate(&pki, "udm.invalid", UDM_ID, Some("UDM")),
            true,
        ),
        (
            nf_certificate(&pki, "udm.invalid", &UDM_ID.to_uppercase(), None),
            true,
        ),
        (nf_certificate(&pki, "amf.invalid", AMF_ID, None), false),
        (
            nf_certificate(&pki, "amf.invalid", AMF_ID, Some("AMF")),
            false,
        ),
        (
            nf_certificate(&pki, "proxy.invalid", AMF_ID, Some("SCP")),
            true,
        ),
        (nf_certificate(&pki, "proxy.invalid", SCP_ID, None), true),
        (nf_certificate(&pki, "scp.invalid", AMF_ID, None), true),
        (pki.issue("without-an-instance"), true),
    ] {
        for client in showing(&server, &pki, &identity) {
            // A second connection resumes the TLS session.
            for client in [client.clone(), client.another()] {
                let request = client.request("GET", AUTHENTICATION);
                let request = request.header("authorization", &udms_token);
                let request = request.header("via", "2.0 SCP-scp.invalid");
                let answer = request.header("user-agent", "SCP").send();
                match is_served {
                    true => drop(answer.expect(200)),
                    false => expect_challenge(answer, 401, "client certificate"),
                }
            }
        }
    }
}

#[test]
fn a_rule_believes_the_certificate_before_the_user_agent() {
    let pki = Pki::generate();
    let rule = format!("subscription-data=UDM,{UDM_ID}");
    let server = with_mutual_tls(nudra().args(["--allow-nf", &rule]), &pki);
    for (instance, nf_type, user_agent, status) in [
        (AMF_ID, Some("AMF"), "UDM", 403),
        (AMF_ID, Some("UDM"), "curl", 200),
        (UDM_ID, None, "curl", 200),
        (AMF_ID, None, "curl", 403),
        (SCP_ID, Some("SCP"), "UDM", 200),
        (SCP_ID, Some("SCP"), "AMF", 403),
    ] {
        let identity = nf_certificate(&pki, "nf.invalid", instance, nf_type);
        for client in showing(&server, &pki, &identity) {
            let client = client.with_header("user-agent", user_agent);
            client.get(AUTHENTICATION).expect(status);
        }
    }
}
