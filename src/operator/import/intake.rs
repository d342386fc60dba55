//! Checks each document of an import, and spools it for the step that writes it.

use std::borrow::Cow;
use std::io;

use super::documents;
use super::formats::{Sink, UNFIT};
use super::item::{Item, Mark, encode_line};
use super::report::{Place, Report};
use super::spool::Spool;
use crate::base::contract::{Cause, contract};
use crate::base::json::{self, DEPTH_CEILING};
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::functions::nudr::model::{Document, Kind, is_gpsi};
use crate::functions::nudr::{Draft, provision};
use crate::functions::nudsf;
use crate::operator::provisioning::edit::Edit;
use crate::operator::provisioning::profiles::ProfileEntry;

/// The documents that belong to no subscriber, in the order in which they are written.
#[derive(Clone, Copy)]
pub enum Stage {
    Profiles,
    Common,
    /// Like [`Item::Context`], they replace nothing.
    CommonContext,
    /// After the subscribers, whom they may name by GPSI, and so that they hear nothing of the import.
    Subscriptions,
    Udsf,
}

/// Who has the GPSI by which a path names its subscriber.
#[derive(Clone, Copy)]
pub enum Holder<'a> {
    /// Not before all of the import is read.
    Unknown,
    InImport(&'a str),
    InStore,
}

impl<'a> Holder<'a> {
    fn supi(self) -> Option<&'a str> {
        match self {
            Self::InImport(supi) => Some(supi),
            _ => None,
        }
    }
}

pub struct Intake {
    pub node: &'static Node,
    pub report: Report,
    /// [`Item`]s by SUPI.
    pub subscribers: Spool,
    /// Lines by the GPSI in their path, until it is known whose that is.
    pub by_gpsi: Spool,
    /// For each [`Stage`], lines by their path; the UDSF's in the order of the file.
    pub others: [Spool; 5],
    pub has_cards: bool,
    /// Whether the files have held anything, even if it is left out.
    pub has_data: bool,
}

impl Intake {
    pub fn new(node: &'static Node) -> Self {
        let spool = || Spool::new(node.data.store.dir());
        Self {
            node,
            report: Report::default(),
            subscribers: spool(),
            by_gpsi: spool(),
            others: std::array::from_fn(|_| spool()),
            has_cards: false,
            has_data: false,
        }
    }

    /// Takes a document, or reports its fault.
    pub fn take(
        &mut self,
        place: Place,
        path: &str,
        body: &[u8],
        holder: Holder<'_>,
    ) -> io::Result<()> {
        match self.check_and_spool(place, path, body, holder) {
            Ok(spooled) => spooled,
            Err(refusal) => {
                self.report
                    .fault(place, None, &format!("{path}: {refusal}"));
                let address = provision::locate(path)
                    .ok()
                    .filter(|address| address.kind.belongs_to_ue());
                address.map_or(Ok(()), |address| {
                    let supi = holder.supi().unwrap_or(address.owner());
                    self.mark(place, supi, Mark::Excluded)
                })
            }
        }
    }

    fn check_and_spool(
        &mut self,
        place: Place,
        path: &str,
        body: &[u8],
        holder: Holder<'_>,
    ) -> Result<io::Result<()>, Problem> {
        let mut body = Cow::from(body);
        let (stage, key) = match ProfileEntry::at(path) {
            Some(entry @ ProfileEntry::OfSubscriber { space, .. }) => {
                return Ok(self.item(
                    place,
                    entry.owner(),
                    &Item::Entry(space, &entry.check(&body)?),
                ));
            }
            Some(entry) => (
                Stage::Profiles,
                entry.check(&body).map(|_| entry.path().into_bytes())?,
            ),
            None if path.starts_with("/nudsf-") => {
                // A record's line is no document of the contract.
                if !path.contains("/records/")
                    && let Ok(route) = contract().route(path)
                    && let Ok(text) = json::normalize(&body, DEPTH_CEILING)
                {
                    let schema = route.resource.document;
                    body = documents::with_integers(schema, text).into_bytes().into();
                }
                nudsf::Import::parse(self.node, path, &String::from_utf8_lossy(&body))?;
                // A meta schema must be there before the records that name it.
                let rank = u8::from(!path.contains("/meta-schemas/"));
                (
                    Stage::Udsf,
                    [&[rank][..], &self.report.other_documents.to_be_bytes()].concat(),
                )
            }
            None => {
                let mut address = provision::locate(path)?;
                if address.kind.belongs_to_ue() && is_gpsi(address.owner()) {
                    match holder {
                        Holder::Unknown => {
                            return Ok(self.by_gpsi.push(
                                address.owner().as_bytes(),
                                &encode_line(place, path, &body),
                            ));
                        }
                        Holder::InImport(supi) => address.variables[0] = supi.to_owned().into(),
                        Holder::InStore => {}
                    }
                }
                let text = self.check_body(address.kind, &body)?;
                if !address.kind.belongs_to_ue() {
                    body = text.clone().into_bytes().into();
                }
                let Draft { address, text, .. } =
                    provision::draft_checked(self.node, &self.node.data.reader(), address, text)?;
                match address.kind {
                    kind if kind.belongs_to_ue() => {
                        return Ok(self.item(
                            place,
                            address.owner(),
                            &Item::Document(address.with_kind(kind), &text),
                        ));
                    }
                    kind if kind.is_subscription() => {
                        (Stage::Subscriptions, address.key().to_vec())
                    }
                    _ => (Stage::Common, address.key().to_vec()),
                }
            }
        };
        self.report.other_documents += 1;
        Ok(self.others[stage as usize].push(&key, &encode_line(place, path, &body)))
    }

    /// Gives the text that is stored.
    fn check_body(&self, kind: Kind, body: &[u8]) -> Result<String, Problem> {
        let text = Draft::check_body(self.node, kind, body)?;
        if kind != Kind::AuthenticationSubscription
            && let Some(name) = documents::find_key(&text)
        {
            let detail =
                format!("{name} is a key, and only the authentication subscription may hold one");
            return Err(Problem::new(Cause::InvalidMsgFormat, detail));
        }
        Ok(documents::with_integers(kind.schema(), text))
    }

    fn item(&mut self, place: Place, supi: &str, item: &Item<'_>) -> io::Result<()> {
        self.has_data = true;
        self.subscribers.push(supi.as_bytes(), &item.encode(place))
    }
}

impl Sink for Intake {
    fn document(&mut self, place: Place, path: &str, body: &[u8]) -> io::Result<()> {
        self.has_data = true;
        self.take(place, path, body, Holder::Unknown)
    }

    fn context(&mut self, place: Place, path: &str, body: &[u8]) -> io::Result<()> {
        self.has_data = true;
        let node = self.node;
        let reader = self.node.data.reader();
        let draft = provision::locate(path).and_then(|address| {
            let text = self.check_body(address.kind, body)?;
            provision::draft_checked(node, &reader, address, text)
        });
        let Draft { address, text, .. } = match draft {
            Ok(draft) => draft,
            Err(refusal) => {
                self.report.mend(UNFIT, format_args!("{path} ({refusal})"));
                return Ok(());
            }
        };
        if address.kind.belongs_to_ue() {
            let item = Item::Context(address.with_kind(address.kind), &text);
            return self.item(place, address.owner(), &item);
        }
        let shard = reader.shard_of(address.owner()).map_err(io::Error::other)?;
        let stored = Document::get(&node.data, shard, &address).map_err(io::Error::other)?;
        if stored.is_some() {
            self.report.mend(
                "a stored document stays, as the export's may be stale",
                path,
            );
            return Ok(());
        }
        self.report.other_documents += 1;
        self.others[Stage::CommonContext as usize]
            .push(&address.key(), &encode_line(place, path, body))
    }

    fn card(&mut self, place: Place, supi: &str, card: Edit) -> io::Result<()> {
        self.has_cards = true;
        self.item(place, supi, &Item::Card(card))
    }

    fn mark(&mut self, place: Place, supi: &str, mark: Mark) -> io::Result<()> {
        self.item(place, supi, &Item::Mark(mark))
    }

    fn report(&mut self) -> &mut Report {
        &mut self.report
    }
}
