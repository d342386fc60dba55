//! Views that gather a UE's documents as the members of one object, from one snapshot.

use std::borrow::Cow;

use nudra_storage::Read;

use crate::base::contract::{Cause, Query};
use crate::base::data::{DataError, Reader};
use crate::base::json::{Array, Object, quote};
use crate::base::message::{Answer, Problem, Validators};
use crate::base::node::{Call, Work};
use crate::functions::nudr::filters::Narrowing;
use crate::functions::nudr::model::{Address, Document, Kind, StoredDocument, Variables};
use crate::functions::nudr::read::{missing, require_user};
use crate::functions::nudr::{features, subscriptions};

/// The name by which a query asks for a data set, its member in the answer, and its source.
pub type DataSetRow = (&'static str, &'static str, Kind);

/// TS 29.505 §5.2.26.
pub const PROVISIONED: &[DataSetRow] = &[
    ("AM", "amData", Kind::AmData),
    ("SMF_SEL", "smfSelData", Kind::SmfSelectionData),
    ("SMS_SUB", "smsSubsData", Kind::SmsData),
    ("SM", "smData", Kind::SmData),
    ("TRACE", "traceData", Kind::TraceData),
    ("SMS_MNG", "smsMngData", Kind::SmsManagementData),
    ("LCS_BCA", "lcsBcaData", Kind::LcsBroadcastData),
    ("LCS_PRIVACY", "lcsPrivacyData", Kind::LcsPrivacyData),
    ("LCS_MO", "lcsMoData", Kind::LcsMoData),
    ("LCS_SUB", "lcsSubscriptionData", Kind::LcsSubscriptionData),
    ("V2X", "v2xData", Kind::V2xData),
    ("PROSE", "proseData", Kind::ProseData),
    ("ODB", "odbData", Kind::OdbData),
    ("EE_PROF", "eeProfileData", Kind::EeProfileData),
    ("PP_PROF", "ppProfileData", Kind::PpProfileData),
    ("NIDD_AUTH", "niddAuthData", Kind::NiddAuthorizationData),
    ("USER_CONSENT", "ucData", Kind::UserConsentData),
    ("MBS", "mbsSubscriptionData", Kind::MbsData),
    ("PP_DATA", "ppData", Kind::PpData),
    ("A2X", "a2xData", Kind::A2xData),
    (
        "RANGINGSL_PRIVACY",
        "rangingSlPrivacyData",
        Kind::RangingSlPrivacyData,
    ),
];

/// TS 29.505 §5.2.32.
const CONTEXT: &[DataSetRow] = &[
    ("AMF_3GPP", "amf3Gpp", Kind::Amf3gppAccess),
    ("AMF_NON_3GPP", "amfNon3Gpp", Kind::AmfNon3gppAccess),
    (
        "SDM_SUBSCRIPTIONS",
        "sdmSubscriptions",
        Kind::SdmSubscription,
    ),
    ("EE_SUBSCRIPTIONS", "eeSubscriptions", Kind::EeSubscription),
    ("SMSF_3GPP", "smsf3GppAccess", Kind::Smsf3gppAccess),
    (
        "SMSF_NON_3GPP",
        "smsfNon3GppAccess",
        Kind::SmsfNon3gppAccess,
    ),
    (
        "SUBS_TO_NOTIFY",
        "subscriptionDataSubscriptions",
        Kind::DataSubscription,
    ),
    ("SMF_REG", "smfRegistrations", Kind::SmfRegistration),
    ("IP_SM_GW", "ipSmGw", Kind::IpSmGw),
    ("ROAMING_INFO", "roamingInfo", Kind::RoamingInformation),
    ("PEI_INFO", "peiInfo", Kind::PeiInfo),
];

const CONFIRMATIONS: &[DataSetRow] = &[
    ("UE_UPD_CONF", "sorData", Kind::SorData),
    ("UE_UPD_CONF", "upuData", Kind::UpuData),
    ("UE_UPD_CONF", "nssaiAckData", Kind::NssaiAckData),
    ("UE_UPD_CONF", "cagAckData", Kind::CagAckData),
];

const USAGE_MONITORING: &str = "umData";
pub const POLICY: &[DataSetRow] = &[
    ("AM_POLICY_DATA", "amPolicyDataSet", Kind::AmPolicyData),
    ("SM_POLICY_DATA", "smPolicyDataSet", Kind::SmPolicyData),
    ("UE_POLICY_DATA", "uePolicyDataSet", Kind::UePolicySet),
    ("UM_DATA", USAGE_MONITORING, Kind::SmPolicyData),
    (
        "OPERATOR_SPECIFIC_DATA",
        "operatorSpecificDataSet",
        Kind::OperatorPolicyData,
    ),
];

/// Whether a list of names asks for a data set. An absent list asks for all.
pub fn is_named(names: &[Cow<'_, str>], row: &DataSetRow) -> bool {
    names.is_empty() || names.iter().any(|name| name == row.0)
}

/// Room for the data sets of a registration, in one of the allocator's quick sizes.
const USUAL_BYTES: usize = 1024;

pub struct Assembly<'a> {
    reader: &'a Reader<'a>,
    shard: &'a dyn Read,
    pub narrowing: Narrowing<'a>,
    supi: &'a str,
    members: Object,
    validators: Validators,
    /// The value of 3gpp-Sbi-Etags: each data set's own entity tag.
    entity_tags: String,
}

impl<'a> Assembly<'a> {
    pub fn new(
        reader: &'a Reader<'a>,
        narrowing: Narrowing<'a>,
        supi: &'a str,
    ) -> Result<Self, DataError> {
        Ok(Self {
            reader,
            shard: reader.shard_of(supi)?,
            narrowing,
            supi,
            members: Object::with_capacity(USUAL_BYTES),
            validators: Validators::COMPOSITE,
            entity_tags: String::with_capacity(128),
        })
    }

    /// Adds those of `rows` that the query's list `parameter` names, or all if it is absent.
    fn of(
        call: &'a Call<'_>,
        reader: &'a Reader<'a>,
        supi: &'a str,
        plmn: Option<&str>,
        rows: impl IntoIterator<Item = &'static DataSetRow>,
        parameter: &str,
    ) -> Result<Self, DataError> {
        let mut assembly = Self::new(reader, Narrowing::of(call, reader), supi)?;
        let names = call.query.texts(parameter);
        for row in rows {
            if is_named(&names, row) {
                assembly.add(row, plmn)?;
            }
        }
        Ok(assembly)
    }

    pub fn add(&mut self, row: &DataSetRow, plmn: Option<&str>) -> Result<(), DataError> {
        let (name, member, kind) = *row;
        let address = match plmn {
            _ if !kind.is_per_plmn() => Address::new(kind, &[self.supi]),
            Some(plmn) => Address::new(kind, &[self.supi, plmn]),
            None => return Ok(()),
        };
        let found = if kind.is_subscription() {
            list(subscriptions::of_ue(self.reader, kind, self.supi)?)
        } else if address.variables.len() < kind.variable_count() {
            list(StoredDocument::under(
                self.reader.data,
                self.shard,
                &address.key(),
            )?)
        } else {
            self.document(&address, member)?
        };
        let Some((text, validators)) = found else {
            return Ok(());
        };
        self.members.raw(member, &text);
        self.validators.cover(validators);
        if name != CONFIRMATIONS[0].0 {
            let separator = if self.entity_tags.is_empty() { "" } else { "," };
            self.entity_tags
                .extend([separator, name, "=", validators.entity_tag().as_str()]);
        }
        Ok(())
    }

    fn document(
        &self,
        address: &Address<'_>,
        member: &str,
    ) -> Result<Option<(Cow<'a, str>, Validators)>, DataError> {
        let arena = Some(self.reader.arena());
        let Some(document) =
            Document::get_served_into(self.reader.data, self.shard, address, arena)?
        else {
            return Ok(None);
        };
        let mut validators = document.version.into();
        let json = document.json();
        let text = match address.kind {
            Kind::TraceData if !json.is_object() => self
                .narrowing
                .shared(json, &mut validators)?
                .and_then(|shared| Some(shared.json().get("sharedTraceData")?.text().to_owned()))
                .map(Into::into),
            _ if member == USAGE_MONITORING => json
                .get(member)
                .map(|entries| entries.text().to_owned().into()),
            // This map may be stored empty, but the view's type does not allow that.
            Kind::OperatorPolicyData if json.members().next().is_none() => None,
            // The view's slice and DNN are meant for sm-data.
            Kind::NiddAuthorizationData => Some(document.text),
            _ => self
                .narrowing
                .apply(address, document.text, &mut validators)?,
        };
        Ok(text.map(|text| (text, validators)))
    }

    pub fn into_object(self) -> Option<String> {
        (!self.members.is_empty()).then(|| self.members.finish())
    }

    /// With nothing to show: the 404 that a GET of `example` gives.
    fn answer_or_404(self, example: &Address<'_>) -> Result<Answer<'static>, Problem> {
        match self.members.is_empty() {
            true => Err(missing(self.shard, example)),
            false => self.answer(),
        }
    }

    fn answer(self) -> Result<Answer<'static>, Problem> {
        if self.members.is_empty() {
            require_user(
                self.shard,
                &Address::new(Kind::AuthenticationSubscription, &[self.supi]),
            )?;
        }
        let mut answer = Answer::json(200, self.members.finish()).with_validators(self.validators);
        if !self.entity_tags.is_empty() {
            answer.headers.push(("3gpp-sbi-etags", self.entity_tags));
        }
        Ok(answer)
    }
}

fn list(documents: Vec<StoredDocument<'_>>) -> Option<(Cow<'static, str>, Validators)> {
    let mut validators = Validators::COMPOSITE;
    documents
        .iter()
        .for_each(|stored| validators.cover(stored.document.version));
    let array: Array = documents
        .iter()
        .map(|stored| &stored.document.text)
        .collect();
    (!array.is_empty()).then(|| (array.finish().into(), validators))
}

pub fn provisioned<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let supi = &*variables[0];
    let plmn = &*variables[1];
    let assembly = Assembly::of(call, reader, supi, Some(plmn), PROVISIONED, "dataset-names")?;
    Ok(assembly
        .answer_or_404(&Address::new(Kind::AmData, &[supi, plmn]))?
        .into())
}

pub fn context<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let assembly = Assembly::of(
        call,
        reader,
        &variables[0],
        None,
        CONTEXT,
        "context-dataset-names",
    )?;
    Ok(assembly.answer()?.into())
}

pub fn confirmations<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let assembly = Assembly::of(call, reader, &variables[0], None, CONFIRMATIONS, "")?;
    Ok(assembly
        .answer_or_404(&Address::new(Kind::SorData, &[&variables[0]]))?
        .into())
}

pub fn require_serving_plmn(query: &Query) -> Result<(), Problem> {
    let plmn = query.get("serving-plmn");
    let names = query.texts("dataset-names");
    let needs_plmn = |row: &DataSetRow| row.2.is_per_plmn() && is_named(&names, row);
    if plmn.is_none() && !names.is_empty() && PROVISIONED.iter().any(needs_plmn) {
        return Err(Problem::invalid(
            Cause::MandatoryQueryParamMissing,
            "query serving-plmn",
            "must be given with the name of a data set that differs by PLMN",
        ));
    }
    Ok(())
}

pub fn of_ue<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    require_serving_plmn(&call.query)?;
    let plmn = call.query.text("serving-plmn");
    let rows = PROVISIONED.iter().chain(CONTEXT).chain(CONFIRMATIONS);
    let assembly = Assembly::of(
        call,
        reader,
        &variables[0],
        plmn.as_deref(),
        rows,
        "dataset-names",
    )?;
    Ok(assembly.answer()?.into())
}

pub fn policy<'s>(
    call: &Call<'_>,
    variables: &Variables<'_>,
    reader: &'s Reader<'_>,
) -> Result<Work<'s>, Problem> {
    let mut assembly = Assembly::of(
        call,
        reader,
        &variables[0],
        None,
        POLICY,
        "data-subset-names",
    )?;
    assembly.entity_tags.clear();
    if let Some(features) = features::of_query(&call.query).filter(|_| !assembly.members.is_empty())
    {
        assembly
            .members
            .raw("suppFeat", &quote(&features.to_string()));
    }
    Ok(assembly
        .answer_or_404(&Address::new(Kind::AmPolicyData, &[&variables[0]]))?
        .into())
}
