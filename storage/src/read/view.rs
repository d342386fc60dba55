//! A shard's committed data at one place in its log.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::damage::Damage;
use crate::overlay::Overlay;
use crate::table::{GROUP_KEYS, Position, Table};
use crate::{ReadError, key};

/// Three layers, each hiding the ones after it. A published view never changes.
#[derive(Clone)]
pub(crate) struct View {
    /// Takes new commits.
    pub active: Overlay,
    /// Is being checkpointed. The table may hold any part of it already.
    pub frozen: Option<Arc<Frozen>>,
    pub table: Arc<Table>,
    pub damage: Arc<Damage>,
    pub position: Position,
    /// How many deleted keys scans have stepped over since the last checkpoint began.
    pub skipped_deletes: Arc<AtomicU64>,
}

pub(crate) struct Frozen {
    pub overlay: Overlay,
    pub position: Position,
}

impl View {
    pub fn of_table(table: Arc<Table>, overlay_limit_bytes: usize) -> Self {
        Self {
            active: Overlay::new(overlay_limit_bytes),
            frozen: None,
            position: table.state.complete,
            table,
            damage: Arc::default(),
            skipped_deletes: Arc::default(),
        }
    }

    /// The overlays, newest first.
    pub fn overlays(&self) -> impl Iterator<Item = &Overlay> {
        let frozen = self.frozen.as_ref().map(|frozen| &frozen.overlay);
        std::iter::once(&self.active).chain(frozen)
    }

    #[inline]
    pub fn may_hold(&self, space: u8) -> bool {
        self.table.has_space(space)
            || self
                .overlays()
                .any(|overlay| !overlay.runs(space).is_empty())
    }

    /// The value of a non-empty `key`.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError> {
        match self.active.get(key) {
            Some(change) => Ok(change.value),
            None => self.get_below_active(key),
        }
    }

    #[inline]
    fn get_below_active(&self, key: &[u8]) -> Result<Option<&[u8]>, ReadError> {
        match self
            .frozen
            .as_ref()
            .and_then(|frozen| frozen.overlay.get(key))
        {
            Some(change) => Ok(change.value),
            None => self.damage.check(key, self.table.get(key)),
        }
    }

    /// Calls `found` with the value of each public key, in order.
    pub fn get_many<'a, K: AsRef<[u8]>>(
        &'a self,
        keys: &[K],
        mut found: impl FnMut(Result<Option<&'a [u8]>, ReadError>),
    ) {
        for group in keys.chunks(GROUP_KEYS) {
            for overlay in self.overlays() {
                group.iter().for_each(|key| overlay.prefetch(key.as_ref()));
            }
            let in_table = self.table.get_group(group);
            for overlay in self.overlays() {
                group
                    .iter()
                    .for_each(|key| overlay.prefetch_change(key.as_ref()));
            }
            for (key, in_table) in group.iter().map(K::as_ref).zip(in_table) {
                if !key::is_public(key) {
                    found(Ok(None));
                    continue;
                }
                let change = self.overlays().find_map(|overlay| overlay.get(key));
                let value = match change {
                    Some(change) => Ok(change.value),
                    None => self.damage.check(key, in_table),
                };
                found(value);
            }
        }
    }

    pub fn prefetch<K: AsRef<[u8]>>(&self, keys: &[K]) {
        for group in keys.chunks(GROUP_KEYS) {
            for overlay in self.overlays() {
                group.iter().for_each(|key| overlay.prefetch(key.as_ref()));
            }
            let _ = self.table.get_group(group);
        }
    }

    /// The view after the log entry at `position`, whose changes are in `payloads`.
    pub fn with_entry(&self, position: Position, payloads: &[Arc<[u8]>]) -> Self {
        debug_assert!(
            position.index > self.position.index,
            "entries are applied in order, each once"
        );
        let mut next = self.clone();
        next.position = position;
        let is_below = |key: &[u8]| self.get_below_active(key) != Ok(None);
        for payload in payloads {
            next.active.push(payload, is_below);
        }
        next
    }

    /// Whether the active overlay holds log entries.
    pub fn has_active_entries(&self) -> bool {
        let below = self.frozen.as_ref().map(|frozen| frozen.position);
        self.position.index > below.unwrap_or(self.table.state.complete).index
    }

    pub fn overlay_bytes(&self) -> usize {
        self.overlays().map(Overlay::bytes).sum()
    }
}
