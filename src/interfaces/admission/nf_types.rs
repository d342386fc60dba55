//! Which consumers may use which data sets (NF_TYPE_NOT_ALLOWED, TS 29.504 §6.1.6).

use uuid::Uuid;

use crate::base::contract::{Api, Cause, Resource};
use crate::base::message::Problem;
use crate::base::node::Call;
use crate::base::settings::{NfRule, is_in_nf_type};

fn data_set_of(resource: &Resource) -> &str {
    match resource.api {
        Api::DataRepository => resource.template.split('/').nth(1).unwrap_or_default(),
        api => api.service_name(),
    }
}

/// A data set without a rule is open. `subject` is the instance that the access token names.
pub fn check_nf_type(
    rules: &[NfRule],
    call: &Call<'_>,
    subject: Option<Uuid>,
) -> Result<(), Problem> {
    let data_set = data_set_of(call.route.resource);
    let mut rules = rules
        .iter()
        .filter(|rule| rule.data_set == data_set)
        .peekable();
    // User-Agent starts with the NF type (TS 29.500 §5.2.2.2).
    let user_agent = call.request.headers.get("user-agent").unwrap_or_default();
    let nf_type = user_agent.split(|next| !is_in_nf_type(next)).next();
    let nf_type = nf_type.unwrap_or_default();
    let admits = |rule: &NfRule| {
        rule.nf_types
            .iter()
            .any(|listed| listed.eq_ignore_ascii_case(nf_type))
            || subject.is_some_and(|subject| rule.instances.contains(&subject))
    };
    if rules.peek().is_none() || rules.any(admits) {
        return Ok(());
    }
    let detail = format!("{data_set} is not open to the NF type that User-Agent names");
    Err(Problem::new(Cause::NfTypeNotAllowed, detail))
}
