//! A stored subscription, read the same way whichever family it is of.

use std::borrow::Cow;

use super::interest;
use super::monitored::Monitored;
use crate::base::data::{DataError, Timestamp};
use crate::base::json::Json;
use crate::base::message::Features;
use crate::functions::nudr::features::SUPPORTED;
use crate::functions::nudr::model::{Address, Attribute, Document, Kind, Note, Term};

pub struct Subscription<'s> {
    pub address: &'s Address<'s>,
    pub document: &'s Document<'s>,
    pub body: Json<'s>,
    pub members: Members<'s>,
    pub note: Note,
}

/// What each notification needs of the body, found in one pass over it.
#[derive(Default)]
pub struct Members<'s> {
    callback: Option<Json<'s>>,
    expiry: Option<Json<'s>>,
    monitored_uris: Option<Json<'s>>,
    pub original_callback: Option<Json<'s>>,
    pub sdm_subscription: Option<Json<'s>>,
    pub additional_data_refs: Option<Json<'s>>,
}

impl<'s> Members<'s> {
    fn of(kind: Kind, body: Json<'s>) -> Self {
        let mut members = Self::default();
        for (name, value) in body.members() {
            let slot = match &*name {
                "expiry" => &mut members.expiry,
                "monitoredResourceUris" if monitors_uris(kind) => &mut members.monitored_uris,
                "originalCallbackReference" => &mut members.original_callback,
                "sdmSubscription" => &mut members.sdm_subscription,
                "additionalDataRefs" => &mut members.additional_data_refs,
                name if name == callback_attribute(kind) => &mut members.callback,
                _ => continue,
            };
            *slot = Some(value);
        }
        members
    }
}

/// The attribute that holds the callback URI.
pub fn callback_attribute(kind: Kind) -> &'static str {
    match kind {
        Kind::DataSubscription => "callbackReference",
        _ => "notificationUri",
    }
}

pub fn expiry_of(subscription: Json<'_>) -> Option<Timestamp> {
    Timestamp::from_rfc3339(&subscription.str_at("expiry")?)
}

/// Only these families say what they monitor by URI; the others have filters.
pub fn monitors_uris(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::DataSubscription | Kind::PolicySubscription | Kind::ExposureSubscription
    )
}

impl<'s> Subscription<'s> {
    pub fn new(address: &'s Address<'s>, document: &'s Document<'s>) -> Result<Self, DataError> {
        Ok(Self {
            address,
            document,
            body: document.json(),
            members: Members::of(address.kind, document.json()),
            note: document.note()?,
        })
    }

    pub fn kind(&self) -> Kind {
        self.address.kind
    }

    pub fn callback(&self) -> Cow<'s, str> {
        self.members
            .callback
            .and_then(Json::as_str)
            .unwrap_or_default()
    }

    pub fn expiry(&self) -> Option<Timestamp> {
        Timestamp::from_rfc3339(&self.members.expiry?.as_str()?)
    }

    /// Notifications use only the features negotiated here (TS 29.504 §5.2.2.6.2).
    pub fn features(&self) -> Features {
        let mask = self.body.str_at("supportedFeatures");
        SUPPORTED.negotiate(&mask.unwrap_or_default())
    }

    pub fn has_feature(&self, feature: u32) -> bool {
        self.features().has(feature)
    }

    /// Whether its `ueId` or one of its URIs has this GPSI.
    pub fn names_gpsi(&self, gpsi: &str) -> bool {
        self.body.str_at("ueId").is_some_and(|ue| ue == gpsi)
            || self.monitored().any(|uri| uri.named_ue() == Some(gpsi))
    }

    pub fn parse_uri(&self, uri: Json<'_>) -> Option<Monitored> {
        Some(Monitored::parse(&uri.as_str()?)?.with_supis(&self.note))
    }

    pub fn monitored(&self) -> impl Iterator<Item = Monitored> {
        let uris = self.members.monitored_uris.unwrap_or(Json::NULL).items();
        uris.filter_map(|uri| self.parse_uri(uri))
    }

    /// The SUPI of the one UE that it is for.
    pub fn own_ue(&self) -> Option<String> {
        own_ue(self.kind(), self.body, &self.note)
    }

    /// What queries over subscriptions find it by.
    pub fn terms(&self) -> Vec<Term> {
        let mut terms = interest::terms(self.kind(), self.body);
        if self.kind() == Kind::PolicySubscription {
            for monitored in self.monitored() {
                terms.extend(
                    monitored
                        .supi()
                        .map(|supi| Term::new(Attribute::Supi, supi)),
                );
                terms.push(Term::new(
                    Attribute::MonitoredPath,
                    &monitored.canonical_path(),
                ));
            }
        }
        let consumer = self.body.pointer("/sdmSubscription/nfInstanceId");
        match self.own_ue() {
            Some(supi) => terms.push(Term::new(Attribute::Supi, &supi)),
            None => terms.extend(Term::each(Attribute::NfInstance, consumer)),
        }
        terms
    }
}

/// The UE in `ueId`, or else the one that all the monitored URIs lie under.
pub fn own_ue(kind: Kind, subscription: Json<'_>, note: &Note) -> Option<String> {
    if let (Kind::DataSubscription, Some(ue)) = (kind, subscription.str_at("ueId")) {
        return Some(note.supi(&ue).into());
    }
    let uris = subscription.items_at("monitoredResourceUris");
    let mut ues = uris.filter(|_| monitors_uris(kind)).map(|uri| {
        let monitored = Monitored::parse(&uri.as_str()?)?;
        Some(note.supi(monitored.supi()?).to_owned())
    });
    let first = ues.next()??;
    ues.all(|ue| ue.as_ref() == Some(&first)).then_some(first)
}
