//! What a check of a table can find.

use crate::KEY_BYTES_MAX;

/// One piece of damage in a shard.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Defect {
    /// In words for the operator, and without any key.
    pub cause: String,
    pub lost: Lost,
    /// Where a look-up may now give a wrong answer instead of an error.
    pub(crate) unreliable: Option<Unreliable>,
    /// The page that the error of such a look-up names.
    page: u64,
}

/// The entries that a [`Defect`] has made unreadable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lost {
    Nothing,
    Key(Vec<u8>),
    /// Whatever lay from `from` to below `to`, within one space, and was not read.
    Range {
        from: Vec<u8>,
        to: Vec<u8>,
    },
    /// Some entries are wrong or missing, and nothing tells which.
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Unreliable {
    pub keys: KeyRange,
    /// Otherwise a value that is found is right, and only "there is none" may be wrong.
    pub includes_values: bool,
    pub page: u64,
}

/// The keys from `from` to below `to`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeyRange {
    pub from: Vec<u8>,
    pub to: Vec<u8>,
}

impl KeyRange {
    /// Above every key.
    pub const END: &[u8] = &[u8::MAX; KEY_BYTES_MAX + 1];

    pub fn new(from: &[u8], to: &[u8]) -> Self {
        Self {
            from: from.to_vec(),
            to: to.to_vec(),
        }
    }

    pub fn everything() -> Self {
        Self::new(&[], Self::END)
    }

    pub fn of_space(space: u8) -> Self {
        match space.checked_add(1) {
            Some(next) => Self::new(&[space], &[next]),
            None => Self::new(&[space], Self::END),
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.from <= *key && *key < *self.to
    }

    pub fn is_empty(&self) -> bool {
        self.from >= self.to
    }

    /// The part that lies between two keys, of which `None` sets no bound.
    pub fn narrowed(&self, from: Option<&[u8]>, to: Option<&[u8]>) -> Self {
        Self::new(
            from.map_or(&self.from, |from| from.max(&self.from)),
            to.map_or(&self.to, |to| to.min(&self.to)),
        )
    }
}

impl Defect {
    pub(crate) fn new(cause: impl Into<String>, lost: Lost) -> Self {
        Self {
            cause: cause.into(),
            lost,
            unreliable: None,
            page: 0,
        }
    }

    pub(super) fn on_page(self, page: u64) -> Self {
        Self { page, ..self }
    }

    pub(super) fn of_page(page: u64, lost: Lost) -> Self {
        Self::new(crate::ReadError::Damaged { page }.to_string(), lost).on_page(page)
    }

    pub(super) fn hiding(self, keys: &KeyRange) -> Self {
        self.unreliable(keys, false)
    }

    pub(super) fn falsifying(self, keys: &KeyRange) -> Self {
        self.unreliable(keys, true)
    }

    fn unreliable(mut self, keys: &KeyRange, includes_values: bool) -> Self {
        self.unreliable = (!keys.is_empty()).then(|| Unreliable {
            keys: keys.clone(),
            includes_values,
            page: self.page,
        });
        self
    }
}

impl From<KeyRange> for Lost {
    fn from(range: KeyRange) -> Self {
        match range.is_empty() {
            true => Self::Nothing,
            false => Self::Range {
                from: range.from,
                to: range.to,
            },
        }
    }
}
