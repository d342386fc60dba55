//! Files in, and JSON Lines out.
//!
//! An import has three steps, each in bounded memory. [`formats`] reads the files, and [`intake`]
//! checks each document and spools it under its subscriber. [`review`] then checks what spans
//! lines. Only if all is well does [`apply`] write, each subscriber in one commit. Last,
//! [`prune`] may remove the stored subscribers that the input lacks.
//!
//! It may use `base`, `nudr`, `nudsf` and `open5gs`, `provisioning`.

mod apply;
mod documents;
mod export;
mod formats;
mod intake;
mod item;
mod mistakes;
mod policy;
mod prune;
mod report;
mod review;
mod spool;
mod survey;
mod text;
mod transport;

use std::io::{self, Read};

pub use export::{export, export_subscriber, write_line};
pub use formats::is_collection;
pub use formats::open5gs;
pub use report::Report;
pub use survey::{OnDamage, Seen, is_derived, is_shape, is_value, survey};
pub use text::Text;
pub use transport::{Cipher, Transport};

use self::formats::Formats;
use self::intake::Intake;
use self::mistakes::Mistakes;
use self::prune::Lacking;
use crate::base::data::DataError;
use crate::base::message::Problem;
use crate::base::node::Node;
use crate::operator::provisioning::credentials::Secret;
use crate::operator::provisioning::edit::Rules;
use crate::operator::provisioning::profile::Profile;
use crate::operator::provisioning::profiles::Chosen;

#[derive(Clone, Default)]
pub struct Options {
    /// For cards. Without one, new subscribers get the built-in profile and known ones keep their data.
    pub profile: Option<ProfileSource>,
    /// For cards that come with neither OP nor OPc.
    pub op: Option<Secret>,
    /// For cards whose keys are encrypted.
    pub transport: Option<Transport>,
    pub dry_run: bool,
    pub skip_errors: bool,
    pub lower_sqn: bool,
    pub replace_keys: bool,
    pub prune: bool,
}

#[derive(Clone)]
pub enum ProfileSource {
    StoredDocument(String),
    Given(Profile),
}

/// Why an import, an export or a backup stopped. A fault in a file is not this: it is in the [`Report`].
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{name}: {cause}")]
    Input { name: String, cause: io::Error },
    /// With the notes that may say why.
    #[error("the input is empty: it has no subscriber and no other data{0}")]
    Empty(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Refused(#[from] Problem),
    #[error(
        "{0}; some subscribers are imported, each wholly, and the same import again completes it"
    )]
    Interrupted(Box<Error>),
}

impl From<DataError> for Error {
    fn from(error: DataError) -> Self {
        Self::Refused(error.into())
    }
}

pub struct Import {
    options: Options,
    rules: Rules,
    formats: Formats,
    intake: Intake,
}

impl Import {
    pub fn new(node: &'static Node, options: Options) -> Result<Self, Error> {
        let profile = match &options.profile {
            Some(ProfileSource::StoredDocument(name)) => Some(Chosen::named(&node.data, name)?),
            Some(ProfileSource::Given(profile)) => Some(Chosen::unnamed(profile)),
            None => None,
        };
        Ok(Self {
            rules: Rules {
                profile,
                lower_sqn: options.lower_sqn,
            },
            // The data directory has room for the data, whereas /tmp may be memory.
            formats: Formats::new(options.clone(), node.data.store.dir()),
            intake: Intake::new(node),
            options,
        })
    }

    /// Reads one file. Its name goes into messages, and tells a free5GC collection.
    pub fn read(&mut self, name: &str, input: impl Read) -> Result<(), Error> {
        let read = self.formats.read(name, input, &mut self.intake);
        read.map_err(|cause| Error::Input {
            name: name.to_owned(),
            cause,
        })
    }

    /// Writes what was read, unless the options or a fault forbid it. `progress` is told how many
    /// of how many subscribers are written.
    pub fn finish(self, progress: impl FnMut(u64, u64)) -> Result<Report, Error> {
        let Self {
            options,
            rules,
            formats,
            mut intake,
        } = self;
        formats.finish(&mut intake)?;
        if !intake.has_data && intake.report.fault_count == 0 {
            let notes = intake.report.finish().notes.into_iter();
            return Err(Error::Empty(
                notes.map(|note| format!("; {note}")).collect(),
            ));
        }
        review::resolve_gpsis(&mut intake)?;
        let mut mistakes = Mistakes::new(intake.node);
        review::check_subscribers(&mut intake, &mut mistakes, &rules, options.replace_keys)?;
        if options.profile.is_some() && !intake.has_cards {
            intake
                .report
                .note("the profile is not used: only a table of cards takes one");
        }
        let lacking = Lacking::find(&mut intake)?;
        let interrupted = |error| Error::Interrupted(Box::new(error));
        if !options.dry_run && (options.skip_errors || intake.report.fault_count == 0) {
            let written = apply::write(&mut intake, rules, options.replace_keys, progress);
            written.map_err(interrupted)?;
            intake.report.imported = true;
        }
        lacking
            .count_or_prune(&mut intake, options.prune)
            .map_err(interrupted)?;
        mistakes.finish(&mut intake.report.mends)?;
        Ok(intake.report.finish())
    }
}
