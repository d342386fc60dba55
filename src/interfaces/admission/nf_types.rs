//! Which consumers may use which data sets (NF_TYPE_NOT_ALLOWED, TS 29.504 §6.1.6).

use nudra_net::Certificate;
use uuid::Uuid;

use super::certificate::instances_of;
use crate::base::contract::{Api, Cause, Resource};
use crate::base::message::Problem;
use crate::base::node::Call;
use crate::base::settings::{NfRule, is_in_nf_type};

pub fn data_set_of(resource: &Resource) -> &str {
    match resource.api {
        Api::DataRepository => resource.template.split('/').nth(1).unwrap_or_default(),
        api => api.service_name(),
    }
}

/// A data set without a rule is open. `subject` is the instance that the access token names, and
/// `certificate` is the consumer's own.
#[inline(never)]
pub fn check_nf_type(
    rules: &[NfRule],
    call: &Call<'_>,
    subject: Option<Uuid>,
    certificate: Option<&Certificate>,
) -> Result<(), Problem> {
    let data_set = data_set_of(call.route.resource);
    let rules = || rules.iter().filter(|rule| rule.data_set == data_set);
    // User-Agent starts with the NF type (TS 29.500 §5.2.2.2).
    let user_agent = call.request.headers.get("user-agent").unwrap_or_default();
    let nf_type = user_agent.split(|next| !is_in_nf_type(next)).next();
    let nf_type = nf_type.unwrap_or_default();
    let certified_types = certificate.map_or(&[][..], |certificate| &certificate.nf_types);
    let has_type = |listed: &String| match certified_types {
        [] => listed.eq_ignore_ascii_case(nf_type),
        types => types.iter().any(|own| listed.eq_ignore_ascii_case(own)),
    };
    let admits = |rule: &NfRule| {
        let mut instances = certificate
            .into_iter()
            .flat_map(instances_of)
            .chain(subject);
        rule.nf_types.iter().any(has_type) || instances.any(|id| rule.instances.contains(&id))
    };
    if rules().next().is_none() || rules().any(admits) {
        return Ok(());
    }
    let consumer = match certified_types {
        _ if rules().all(|rule| rule.nf_types.is_empty()) => {
            "NF instance that the access token or the client certificate"
        }
        [] => "NF type that User-Agent",
        _ => "NF type that the client certificate",
    };
    let detail = format!("{data_set} is not open to the {consumer} names");
    Err(Problem::new(Cause::NfTypeNotAllowed, detail))
}
