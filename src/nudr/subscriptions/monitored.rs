//! Monitored resource URIs (TS 29.505 §5.4.2.5): which documents each one covers.

use std::borrow::Cow;

use crate::nudr::model::{Address, DataSet, Kind, Note, Variables};
use crate::nudr::views::data_sets::PROVISIONED;
use crate::sbi::uri::{decode_segment, encode_segment};

const DATA_SETS: [&str; 3] = ["subscription-data", "policy-data", "exposure-data"];

#[derive(Clone, Debug)]
pub struct Monitored {
    /// As the consumer wrote it.
    uri: String,
    /// Where the data set begins in `uri`. What comes before it is ignored, and echoed.
    data_set_at: usize,
    /// From the data set on, decoded, with a SUPI in place of a GPSI.
    segments: Vec<String>,
    /// The UE as the consumer named it, if by a GPSI.
    gpsi: Option<String>,
}

/// Whether a variable of a template can take this segment. Literals win over variables.
fn can_bind(variable: &str, segment: &str) -> bool {
    match variable {
        "{ueId}" => !matches!(segment, "shared-data" | "group-data" | "subs-to-notify"),
        "{servingPlmnId}" => {
            let digits = segment.bytes().take_while(u8::is_ascii_digit);
            matches!(digits.count(), 5 | 6)
        }
        "{ueGroupId}" | "{externalGroupId}" => !matches!(
            segment,
            "5g-vn-groups"
                | "mbs-group-membership"
                | "group-identifiers"
                | "internal"
                | "pp-profile-data"
        ),
        _ => true,
    }
}

impl Monitored {
    /// Takes an absolute or a relative URI, under any authority and prefix.
    pub fn parse(uri: &str) -> Option<Self> {
        let path_end = uri.find(['?', '#']).unwrap_or(uri.len());
        let mut data_set_at = match uri[..path_end].find("://") {
            Some(scheme) => scheme + 3 + uri[scheme + 3..path_end].find('/')?,
            None => 0,
        };
        for segment in uri[data_set_at..path_end].split('/') {
            if DATA_SETS.contains(&segment) {
                let segments = uri[data_set_at..path_end]
                    .split('/')
                    .filter(|it| !it.is_empty());
                return Some(Self {
                    uri: uri.into(),
                    data_set_at,
                    segments: segments.map(|it| decode_segment(it).into_owned()).collect(),
                    gpsi: None,
                });
            }
            data_set_at += segment.len() + 1;
        }
        None
    }

    fn segment_list(&self) -> smallvec::SmallVec<[&str; 8]> {
        self.segments.iter().map(String::as_str).collect()
    }

    fn ue_position(&self) -> Option<usize> {
        match self.segment_list()[..] {
            ["policy-data", "ues", _, ..] => Some(2),
            ["subscription-data" | "exposure-data", ue, ..] if can_bind("{ueId}", ue) => Some(1),
            _ => None,
        }
    }

    /// The UE that the URI lies under.
    pub fn supi(&self) -> Option<&str> {
        Some(&self.segments[self.ue_position()?])
    }

    pub fn with_supis(mut self, note: &Note) -> Self {
        if let Some(position) = self.ue_position()
            && let Some(supi) = note.supis.get(&self.segments[position])
        {
            self.gpsi = Some(std::mem::replace(
                &mut self.segments[position],
                supi.clone(),
            ));
        }
        self
    }

    /// The UE of `address`, as the consumer knows it.
    pub fn ue_id<'m>(&'m self, address: &'m Address<'_>) -> Option<&'m str> {
        address
            .kind
            .belongs_to_ue()
            .then(|| self.gpsi.as_deref().unwrap_or(address.owner()))
    }

    pub fn data_set(&self) -> DataSet {
        DataSet::of(&self.segments[0])
    }

    /// The same for every spelling of the URI.
    pub fn canonical_path(&self) -> String {
        let segments: Vec<_> = self.segments.iter().map(|it| encode_segment(it)).collect();
        segments.join("/")
    }

    /// The path and query below the API root.
    pub fn target(&self) -> &str {
        &self.uri[self.data_set_at..]
    }

    /// The id, if the URI names one usage monitoring entry of policy sm-data.
    pub fn usage_monitoring_id(&self) -> Option<&str> {
        match self.segment_list()[..] {
            ["policy-data", "ues", _, "sm-data", id] => Some(id),
            _ => None,
        }
    }

    /// Whether it names identity-data, of whose source am-data only the GPSIs matter.
    pub fn is_identity_data(&self) -> bool {
        matches!(
            self.segment_list()[..],
            ["subscription-data", _, "identity-data"]
        )
    }

    /// The documents of `kind` that it covers, as an address with the variables that it fixes.
    /// A URI covers its descendants, and a view its sources.
    pub fn scope(&self, kind: Kind) -> Option<Address<'_>> {
        // PolicyDataChangeNotification has no place for MBS session policies.
        if kind.is_subscription() || kind == Kind::MbsSessionPolicyData {
            return None;
        }
        let variables = self.bind(kind).or_else(|| self.view_source(kind))?;
        Some(Address::canonical(kind, variables))
    }

    pub fn scopes(&self) -> impl Iterator<Item = Address<'_>> {
        let data_set = self.data_set();
        let kinds = Kind::ALL
            .iter()
            .filter(move |kind| kind.data_set() == data_set);
        kinds.filter_map(|kind| self.scope(*kind))
    }

    pub fn covers(&self, address: &Address<'_>) -> bool {
        self.scope(address.kind)
            .is_some_and(|scope| address.variables.starts_with(&scope.variables))
    }

    fn bind(&self, kind: Kind) -> Option<Variables<'_>> {
        let template = kind.segments().get(..self.segments.len())?;
        let mut variables = Variables::default();
        for (expected, segment) in template.iter().zip(&self.segments) {
            if expected.starts_with('{') && can_bind(expected, segment) {
                variables.push(segment.into());
            } else if expected != segment {
                return None;
            }
        }
        Some(variables)
    }

    fn view_source(&self, kind: Kind) -> Option<Variables<'_>> {
        use Kind::*;
        let is_source = match self.segment_list()[1..] {
            ["group-data", "5g-vn-groups", "internal"] => kind == VnGroup,
            ["group-data", "mbs-group-membership", "internal"] => kind == MbsGroup,
            ["group-data", "group-identifiers"] => matches!(kind, VnGroup | MbsGroup),
            [_, "context-data", "location"] => matches!(kind, Amf3gppAccess | AmfNon3gppAccess),
            [_, "identity-data"] => kind == AmData,
            [_, plmn, "provisioned-data"] if can_bind("{servingPlmnId}", plmn) => {
                !kind.is_per_plmn() && PROVISIONED.iter().any(|(.., source)| *source == kind)
            }
            ["ues", _, "sm-data", _] => kind == SmPolicyData,
            _ => false,
        };
        let is_source = is_source && kind.data_set() == self.data_set();
        is_source.then(|| self.supi().map(Cow::from).into_iter().collect())
    }

    /// The URI of a covered document, in the form in which the consumer wrote this one.
    pub fn uri_of(&self, address: &Address<'_>) -> String {
        let is_usage_entry = self.usage_monitoring_id().is_some();
        if is_usage_entry
            || address
                .segments()
                .eq(self.segments.iter().map(String::as_str))
        {
            return self.uri.clone();
        }
        let mut named = address.with_kind(address.kind);
        if let Some(gpsi) = &self.gpsi {
            named.variables[0] = gpsi.into();
        }
        let segments: Vec<_> = named.segments().map(encode_segment).collect();
        format!("{}{}", &self.uri[..self.data_set_at], segments.join("/"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kinds(uri: &str) -> Vec<Kind> {
        Monitored::parse(uri)
            .unwrap()
            .scopes()
            .map(|scope| scope.kind)
            .collect()
    }

    #[test]
    fn all_before_the_data_set_is_ignored() {
        for uri in [
            "https://policy-data/x/nudr-dr/v2/subscription-data/imsi-00101/pp-data?a=/policy-data",
            "/nudr-dr/v1/subscription-data/imsi-00101/pp-data/",
            "subscription-data/imsi-00101/pp-data",
        ] {
            assert_eq!(kinds(uri), [Kind::PpData], "{uri}");
        }
        assert!(Monitored::parse("http://udm.example/nudm-sdm/v2/imsi-00101/am-data").is_none());
    }

    #[test]
    fn a_literal_is_never_taken_for_a_variable() {
        assert_eq!(kinds("/subscription-data/shared-data"), [Kind::SharedData]);
        assert_eq!(
            kinds("/subscription-data/imsi-00101/5mbs-data"),
            [Kind::MbsData]
        );
        assert_eq!(kinds("/subscription-data/subs-to-notify"), []);
        assert_eq!(kinds("/subscription-data/imsi-00101/no-such-data"), []);
        assert_eq!(
            kinds("/subscription-data/group-data/5g-vn-groups/internal"),
            [Kind::VnGroup]
        );
    }
}
