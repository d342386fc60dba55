//! The resources that a subscription's URIs stand for, and what its consumer reads in each.
//!
//! A URI that a GET answers is one resource. Any other stands for each document below it, and so
//! does a UE's URI without a query, whose GET leaves out most of them. Notifications of policy
//! and exposure data have no place for views, so there a view stands for the documents it shows.

use std::borrow::Cow;
use std::rc::Rc;

use smallvec::SmallVec;

use super::monitored::Monitored;
use super::subscription::Subscription;
use crate::base::contract::Query;
use crate::base::data::{DataError, Reader};
use crate::base::json::{Json, Object};
use crate::base::message::{Features, Problem, Validators};
use crate::base::node::Node;
use crate::functions::nudr::features::SHARED_SM_DATA;
use crate::functions::nudr::filters::Narrowing;
use crate::functions::nudr::model::{
    Address, DEFAULT_PLMN, DataSet, Document, Kind, Search, StoredDocument, resolve_ue,
};
use crate::functions::nudr::read::Get;
use crate::functions::nudr::routes::{is_ue, kind_of};
use crate::functions::nudr::suspension;
use crate::functions::nudr::views::data_sets::{POLICY, is_named};

pub const AMF_REGISTRATIONS: [Kind; 2] = [Kind::Amf3gppAccess, Kind::AmfNon3gppAccess];

enum Form {
    /// One document, without a query.
    Document(Kind),
    /// Each document below the URI that the query selects.
    Documents(Query),
    /// The answer to this GET.
    Answer(Box<Get>),
    /// A map of groups. It may be large, so only the entry that changes is read.
    GroupMap(Search),
}

impl Form {
    /// `likely` is the kind that the URI probably names, which spares routing it.
    fn of(node: &Node, subscription: &Subscription<'_>, uri: &Monitored, likely: Kind) -> Self {
        let is_view = |kind| matches!(kind, Kind::IdentityData | Kind::GroupIdentifiers);
        if uri.query().is_empty() && !is_view(likely) && uri.names_document(likely) {
            return Self::Document(likely);
        }
        let Some(get) = uri.get(node, subscription.features()) else {
            return Self::Documents(Query::default());
        };
        let resource = get.route.resource;
        let is_plain = uri.query().is_empty() || get.query.is_empty();
        let groups = [Kind::VnGroup, Kind::MbsGroup].into_iter().find(|kind| {
            let parent = kind.template().rsplit_once('/').map(|(parent, _)| parent);
            parent == Some(resource.template.trim_end_matches("/internal"))
        });
        match (kind_of(resource), groups) {
            (Some(kind), _) if is_plain && !is_view(kind) => Self::Document(kind),
            (_, Some(kind)) => Self::GroupMap(Search::by_query(kind, &get.query)),
            (None, _) if uri.data_set() != DataSet::Subscription => Self::Documents(get.query),
            (None, _) if is_plain && is_ue(resource) => Self::Documents(get.query),
            _ => Self::Answer(Box::new(get)),
        }
    }
}

struct Target {
    uri: Monitored,
    form: Form,
}

pub struct Resource<'r> {
    target: Rc<Target>,
    /// The document, or one source of a view.
    pub address: Address<'r>,
}

impl Resource<'_> {
    pub fn monitored(&self) -> &Monitored {
        &self.target.uri
    }

    pub fn uri(&self) -> Cow<'_, str> {
        match self.target.form {
            Form::Answer(_) | Form::GroupMap(_) => self.monitored().uri().into(),
            _ => self.monitored().uri_of(&self.address).into(),
        }
    }

    /// The UE as the consumer knows it.
    pub fn ue_id(&self) -> Option<&str> {
        self.monitored().ue_id(&self.address)
    }

    /// What places its notifications on a shard. It stays the same whichever shard's data changes
    /// the resource, so that they keep their order.
    pub fn owner(&self) -> &str {
        match self.target.form {
            Form::Answer(_) => self.ue_id().unwrap_or(self.monitored().query()),
            _ => self.ue_id().unwrap_or(self.address.owner()),
        }
    }

    /// Whether the consumer reads just what is stored at this address, so that a write, which has
    /// both versions in hand, need not read it.
    pub fn is_stored_at(&self, address: &Address<'_>) -> bool {
        self.is_document()
            && !address.kind.is_per_plmn()
            && self.monitored().gpsi().is_none()
            && self.address == *address
    }

    fn is_document(&self) -> bool {
        matches!(self.target.form, Form::Document(_) | Form::Documents(_))
    }

    fn is_same(&self, other: &Resource<'_>) -> bool {
        let [ours, theirs] = [self.monitored(), other.monitored()];
        match (&self.target.form, &other.target.form) {
            (Form::Answer(get), Form::Answer(other)) => {
                get.route.resource.index == other.route.resource.index
                    && get.route.variables == other.route.variables
                    && ours.query() == theirs.query()
            }
            (Form::GroupMap(_), Form::GroupMap(_)) => ours.uri() == theirs.uri(),
            _ => {
                self.is_document()
                    && other.is_document()
                    && self.address == other.address
                    && ours.gpsi() == theirs.gpsi()
                    && ours.usage_monitoring_id() == theirs.usage_monitoring_id()
            }
        }
    }

    /// What the subscription's consumer would GET; `None` for a 404.
    pub fn read(
        &self,
        node: &'static Node,
        subscription: &Subscription<'_>,
        reader: &Reader<'_>,
    ) -> Result<Option<String>, Problem> {
        let address = &self.address;
        let features = subscription.features();
        match (&self.target.form, self.ue_id()) {
            (Form::Answer(get), _) => get.answer(node, reader),
            (Form::GroupMap(search), _) => {
                let mut map = Object::new();
                let group = read_document(reader, address, features)?;
                if let Some(group) = group.filter(|group| search.finds(address, Json::new(group))) {
                    map.raw(address.id(), &group);
                }
                Ok(Some(map.finish()))
            }
            (_, Some(ue_id)) => {
                let mut owner = ue_id.into();
                resolve_ue(reader, &mut owner)?;
                Ok(read_document(
                    reader,
                    &address.with_owner(&owner),
                    features,
                )?)
            }
            (_, None) => Ok(read_document(reader, address, features)?),
        }
    }
}

/// One document as a consumer with these features reads it.
pub fn read_document(
    reader: &Reader<'_>,
    address: &Address<'_>,
    features: Features,
) -> Result<Option<String>, DataError> {
    let shard = reader.shard_of(address.owner())?;
    if suspension::withholds(shard, address)? {
        return Ok(None);
    }
    let Some(document) = Document::get_served(reader.data, shard, address)? else {
        return Ok(None);
    };
    let no_filters = Query::default();
    let narrowing = Narrowing::new(&no_filters, reader, features.has(SHARED_SM_DATA));
    let text = narrowing.apply(
        address,
        document.text,
        &mut Validators::from(document.version),
    )?;
    Ok(text.map(Cow::into_owned))
}

/// Gathers resources of one subscription, each once however many of its URIs lead there.
pub struct Resources<'g, 'r> {
    node: &'static Node,
    reader: &'g Reader<'g>,
    subscription: &'g Subscription<'g>,
    found: SmallVec<[Resource<'r>; 1]>,
}

impl<'g, 'r> Resources<'g, 'r> {
    pub fn new(
        node: &'static Node,
        reader: &'g Reader<'g>,
        subscription: &'g Subscription<'g>,
    ) -> Self {
        Self {
            node,
            reader,
            subscription,
            found: SmallVec::new(),
        }
    }

    pub fn finish(self) -> SmallVec<[Resource<'r>; 1]> {
        self.found
    }

    /// Adds those of a URI that may differ when the document at `address` does.
    pub fn add(&mut self, uri: Monitored, address: Address<'r>) -> Result<(), DataError> {
        if !uri.covers(&address) {
            return Ok(());
        }
        let target = self.target(uri, address.kind);
        self.add_covered(&target, address, None)
    }

    /// Adds all those of a URI whose GPSI may lead to any of `owners`.
    pub fn add_all(&mut self, uri: Monitored, owners: &[&str]) -> Result<(), DataError> {
        let Some(scope) = uri.scopes().next().map(Address::into_owned) else {
            return Ok(());
        };
        let target = self.target(uri, scope.kind);
        if let Form::Answer(_) = target.form {
            self.push(&target, scope);
            return Ok(());
        }
        for owner in owners {
            let shard = self.reader.shard_of(owner)?;
            for stored in StoredDocument::of_ue(self.reader.data, shard, owner)? {
                let address = stored.address.with_owner(scope.owner());
                if target.uri.covers(&address) {
                    self.add_covered(&target, address.into_owned(), Some(owner))?;
                }
            }
        }
        Ok(())
    }

    fn target(&self, uri: Monitored, likely: Kind) -> Rc<Target> {
        let form = Form::of(self.node, self.subscription, &uri, likely);
        Rc::new(Target { uri, form })
    }

    /// `supi` is the UE that has the document, if the address names another.
    fn add_covered(
        &mut self,
        target: &Rc<Target>,
        address: Address<'r>,
        supi: Option<&str>,
    ) -> Result<(), DataError> {
        let kind = address.kind;
        match &target.form {
            Form::Document(only) if *only != kind => return Ok(()),
            Form::Documents(query) if !selects(query, &address) => return Ok(()),
            Form::GroupMap(search) if search.kind != kind => return Ok(()),
            Form::Answer(_) | Form::GroupMap(_) => self.push(target, address),
            _ if kind == Kind::IdentityData => self.add_identity_data(target, &address),
            _ if kind.is_per_plmn() => {
                for plmn in self.plmns(&target.uri, &address, supi)? {
                    self.push(target, address.with_plmn(&plmn).into_owned());
                }
                if kind == Kind::AmData {
                    self.add_identity_data(target, &address);
                }
            }
            _ => self.push(target, address),
        }
        Ok(())
    }

    /// Below a URI too, identity-data is the view that a GET gives.
    fn add_identity_data(&mut self, target: &Target, source: &Address<'_>) {
        let address = Address::new(Kind::IdentityData, &[source.owner()]);
        if target.uri.covers(&address)
            && let Some(uri) = Monitored::parse(&target.uri.uri_of(&address))
        {
            let target = self.target(uri.with_supis(&self.subscription.note), address.kind);
            if let Form::Answer(_) = target.form {
                self.push(&target, address.into_owned());
            }
        }
    }

    /// The serving PLMNs under which the consumer is told of a per-PLMN document.
    fn plmns(
        &self,
        uri: &Monitored,
        address: &Address<'_>,
        supi: Option<&str>,
    ) -> Result<Vec<String>, DataError> {
        let scope = uri.scope(address.kind);
        let named = scope.and_then(|scope| Some(scope.variables.get(1)?.to_string()));
        let consumers = || serving_plmn(self.subscription).filter(|_| address.id() == DEFAULT_PLMN);
        match named.or_else(consumers) {
            Some(plmn) => Ok(vec![plmn]),
            None => {
                let held = address.with_owner(supi.unwrap_or(address.owner()));
                plmns_served_by(self.node, self.reader, &held)
            }
        }
    }

    fn push(&mut self, target: &Rc<Target>, address: Address<'r>) {
        let target = Rc::clone(target);
        let resource = Resource { target, address };
        if !self.found.iter().any(|found| found.is_same(&resource)) {
            self.found.push(resource);
        }
    }
}

/// Whether a view or a collection of policy data shows this document.
fn selects(query: &Query, address: &Address<'_>) -> bool {
    if query.is_empty() {
        return true;
    }
    let subsets = query.texts("data-subset-names");
    let mut rows = POLICY.iter().filter(|row| row.2 == address.kind);
    (subsets.is_empty() || rows.any(|row| is_named(&subsets, row)))
        && Search::by_query(address.kind, query).finds(address, Json::NULL)
}

/// The serving PLMN of the consumer on whose behalf the UDM subscribed.
pub fn serving_plmn(subscription: &Subscription<'_>) -> Option<String> {
    plmn_digits(subscription.members.sdm_subscription?.get("plmnId")?)
}

fn plmn_digits(plmn: Json<'_>) -> Option<String> {
    let digits = format!("{}{}", plmn.str_at("mcc")?, plmn.str_at("mnc")?);
    Some(match plmn.str_at("nid") {
        Some(nid) => format!("{digits}-{nid}"),
        None => digits,
    })
}

/// `default` is no PLMN on the SBI, so its documents are told under those where the UE is
/// registered, or else under its home.
pub fn plmns_served_by(
    node: &Node,
    reader: &Reader<'_>,
    address: &Address<'_>,
) -> Result<Vec<String>, DataError> {
    if address.id() != DEFAULT_PLMN {
        return Ok(vec![address.id().into()]);
    }
    let supi = address.owner();
    let shard = reader.shard_of(supi)?;
    let mut plmns = Vec::new();
    for kind in AMF_REGISTRATIONS {
        let registration = Document::get(reader.data, shard, &Address::new(kind, &[supi]))?;
        plmns
            .extend(registration.and_then(|amf| plmn_digits(amf.json().pointer("/guami/plmnId")?)));
    }
    plmns.dedup();
    if plmns.is_empty() {
        plmns.extend(home_plmn(node, supi));
    }
    Ok(plmns)
}

/// An IMSI does not say how long its MNC is. It has two digits, unless the UDR's own PLMN fits.
fn home_plmn(node: &Node, supi: &str) -> Option<String> {
    let digits = supi.strip_prefix("imsi-")?;
    let own = node.settings.nudr.group_plmn.replace('-', "");
    match digits.starts_with(&own) {
        true => Some(own),
        false => digits.get(..5).map(String::from),
    }
}
