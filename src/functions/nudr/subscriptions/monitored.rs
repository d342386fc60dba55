//! Monitored resource URIs (TS 29.505 §5.4.2.5): which documents each one covers.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memchr_iter, memchr2};
use smallvec::SmallVec;

use crate::base::contract::Api;
use crate::base::message::Features;
use crate::base::message::uri::{decode_segment, encode_segment, split_query};
use crate::base::node::Node;
use crate::functions::nudr::model::{Address, DEFAULT_PLMN, DataSet, Kind, Note, Variables};
use crate::functions::nudr::read::Get;
use crate::functions::nudr::views::data_sets::PROVISIONED;

const DATA_SETS: [&str; 3] = ["subscription-data", "policy-data", "exposure-data"];

#[derive(Clone, Debug)]
pub struct Monitored {
    /// The URI as the consumer wrote it, then the segments that read otherwise.
    text: String,
    uri_len: usize,
    /// Where the data set begins in the URI. What comes before it is ignored, and echoed.
    data_set_at: usize,
    /// From the data set on, decoded, with a SUPI in place of a GPSI.
    segments: SmallVec<[Range<usize>; 6]>,
    /// The UE as the consumer named it, if by a GPSI.
    gpsi: Option<Range<usize>>,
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
        let path = &uri[..memchr2(b'?', b'#', uri.as_bytes()).unwrap_or(uri.len())];
        let mut colons = memchr_iter(b':', path.as_bytes());
        let mut start = match colons.find(|&at| path[at..].starts_with("://")) {
            Some(scheme) => scheme + 3 + path[scheme + 3..].find('/')?,
            None => 0,
        };
        let first = start;
        let ends = memchr_iter(b'/', &path.as_bytes()[first..]).map(|at| first + at);
        let segments = ends
            .chain([path.len()])
            .map(|end| std::mem::replace(&mut start, end + 1)..end);
        let segments: SmallVec<[_; 6]> = segments
            .skip_while(|segment| !DATA_SETS.contains(&&path[segment.clone()]))
            .filter(|segment| !segment.is_empty())
            .collect();
        let mut monitored = Self {
            text: uri.into(),
            uri_len: uri.len(),
            data_set_at: segments.first()?.start,
            segments,
            gpsi: None,
        };
        if memchr(b'%', path.as_bytes()).is_some() {
            for position in 0..monitored.segments.len() {
                let written = &uri[monitored.segments[position].clone()];
                monitored.replace_segment(position, &decode_segment(written));
            }
        }
        Some(monitored)
    }

    /// Returns where the old text is.
    fn replace_segment(&mut self, position: usize, segment: &str) -> Range<usize> {
        let start = self.text.len();
        self.text.push_str(segment);
        std::mem::replace(&mut self.segments[position], start..self.text.len())
    }

    pub fn uri(&self) -> &str {
        &self.text[..self.uri_len]
    }

    fn segment(&self, position: usize) -> &str {
        &self.text[self.segments[position].clone()]
    }

    fn segments(&self) -> impl Iterator<Item = &str> {
        (0..self.segments.len()).map(|position| self.segment(position))
    }

    fn segment_list(&self) -> SmallVec<[&str; 8]> {
        self.segments().collect()
    }

    /// The GPSI in the URI, while a UE has it.
    pub fn gpsi(&self) -> Option<&str> {
        Some(&self.text[self.gpsi.clone()?])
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
        Some(self.segment(self.ue_position()?))
    }

    /// That UE as the consumer named it.
    pub fn named_ue(&self) -> Option<&str> {
        self.gpsi().or_else(|| self.supi())
    }

    pub fn with_supis(mut self, note: &Note) -> Self {
        if !note.supis.is_empty()
            && let Some(position) = self.ue_position()
            && let Some(supi) = note.supis.get(self.segment(position))
        {
            self.gpsi = Some(self.replace_segment(position, supi));
        }
        self
    }

    /// The UE of `address`, as the consumer knows it.
    pub fn ue_id<'m>(&'m self, address: &'m Address<'_>) -> Option<&'m str> {
        address
            .kind
            .belongs_to_ue()
            .then(|| self.gpsi().unwrap_or(address.owner()))
    }

    pub fn data_set(&self) -> DataSet {
        DataSet::of(self.segment(0))
    }

    /// The same for every spelling of the URI.
    pub fn canonical_path(&self) -> String {
        let segments: Vec<_> = self.segments().map(encode_segment).collect();
        segments.join("/")
    }

    pub fn query(&self) -> &str {
        split_query(self.uri().split('#').next().unwrap_or_default()).1
    }

    /// The consumer's GET of this URI, if the SBI has one.
    pub fn get(&self, node: &Node, features: Features) -> Option<Get> {
        let mut segments = self.segment_list();
        if let Some((position, gpsi)) = self.ue_position().zip(self.gpsi()) {
            segments[position] = gpsi;
        }
        let segments: Vec<_> = segments.into_iter().map(encode_segment).collect();
        let path = format!("{}/{}", Api::DataRepository.root(), segments.join("/"));
        Get::new(node, &path, self.query(), features)
    }

    /// Whether the path is that of one document of this kind.
    pub fn names_document(&self, kind: Kind) -> bool {
        kind.segments().len() == self.segments.len() && self.bind(kind).is_some()
    }

    /// The id, if the URI names one usage monitoring entry of policy sm-data.
    pub fn usage_monitoring_id(&self) -> Option<&str> {
        match self.segment_list()[..] {
            ["policy-data", "ues", _, "sm-data", id] => Some(id),
            _ => None,
        }
    }

    /// Whether it names identity-data, which has only the GPSIs of am-data.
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

    /// The default PLMN's documents count as those of every PLMN.
    pub fn covers(&self, address: &Address<'_>) -> bool {
        self.scope(address.kind)
            .is_some_and(|scope| match &scope.variables[..] {
                [ue, plmn] if address.kind.is_per_plmn() => {
                    let id = address.id();
                    ue == address.owner() && (id == DEFAULT_PLMN || plmn.eq_ignore_ascii_case(id))
                }
                fixed => address.variables.starts_with(fixed),
            })
    }

    fn bind(&self, kind: Kind) -> Option<Variables<'_>> {
        let template = kind.segments().get(..self.segments.len())?;
        let mut variables = Variables::default();
        for (expected, segment) in template.iter().zip(self.segments()) {
            if expected.starts_with('{') && can_bind(expected, segment) {
                variables.push(segment.into());
            } else if *expected != segment {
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
        if is_usage_entry || address.segments().eq(self.segments()) {
            return self.uri().into();
        }
        let named = match self.gpsi() {
            Some(gpsi) => address.with_owner(gpsi),
            None => address.with_kind(address.kind),
        };
        let segments: Vec<_> = named.segments().map(encode_segment).collect();
        format!("{}{}", &self.text[..self.data_set_at], segments.join("/"))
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
