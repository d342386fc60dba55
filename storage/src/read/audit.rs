//! Reading all of a shard with every check, for a copy that must be right.

use std::convert::Infallible;
use std::iter::Peekable;
use std::sync::Arc;

use super::{Scan, View};
use crate::key::RESERVED_SPACE;
use crate::table::{Defect, Lost, Met, Progress};

/// One pass over a shard at one moment, space by space. It goes on past damage.
///
/// The entries are known to be right and complete only after [`Audit::finish`].
pub struct Audit {
    view: Arc<View>,
    progress: Progress,
    is_read: [bool; 256],
}

impl Audit {
    pub(crate) fn new(view: Arc<View>) -> Self {
        Self {
            view,
            progress: Progress::default(),
            is_read: [false; 256],
        }
    }

    /// Shows the entries whose keys start with `space`, in order, and the damage among them.
    /// A second call for the same space shows nothing.
    pub fn space<E>(
        &mut self,
        space: u8,
        mut visit: impl FnMut(Met<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        if std::mem::replace(&mut self.is_read[usize::from(space)], true) {
            return Ok(());
        }
        let view = &*self.view;
        let is_changed = |key: &[u8]| view.overlays().any(|overlay| overlay.get(key).is_some());
        let mut newer = Scan::of_overlays(view, space).peekable();
        let mut merge = |met: Met<'_>| match met {
            Met::Entry { key, .. } => {
                show_below(&mut newer, Some(key), &mut visit)?;
                match space == RESERVED_SPACE || is_changed(key) {
                    true => Ok(()),
                    false => visit(met),
                }
            }
            Met::Damage(mut defect) => {
                view.damage.note_defect(&defect);
                if matches!(&defect.lost, Lost::Key(key) if is_changed(key)) {
                    defect.lost = Lost::Nothing;
                }
                visit(Met::Damage(defect))
            }
        };
        view.table
            .walk_space(space, &mut self.progress, &mut merge)?;
        show_below(&mut newer, None, &mut visit)
    }

    /// Checks the spaces that were not asked for, the use of pages, and the count and checksum of
    /// all entries. Returns the damage that no call of [`Audit::space`] has shown.
    pub fn finish(mut self) -> Vec<Defect> {
        let mut defects = Vec::new();
        for space in 0..=u8::MAX {
            let Ok(()) = self.space::<Infallible>(space, |met| {
                if let Met::Damage(defect) = met {
                    defects.push(defect);
                }
                Ok(())
            });
        }
        let View { table, damage, .. } = &*self.view;
        let flaw = table.check_structure(u64::MAX, &|| {}).err();
        defects.extend(flaw.map(|flaw| flaw.into_defect(table.has_tally(&self.progress))));
        defects.extend(table.compare_tally(&self.progress));
        let lost_writes = damage.lost_writes.get();
        defects.extend(lost_writes.map(|cause| Defect::new(cause, Lost::Unknown)));
        for defect in &defects {
            damage.note_defect(defect);
        }
        defects
    }
}

/// Shows the overlays' entries below `limit`.
fn show_below<E>(
    newer: &mut Peekable<Scan<'_>>,
    limit: Option<&[u8]>,
    visit: &mut impl FnMut(Met<'_>) -> Result<(), E>,
) -> Result<(), E> {
    let is_below = |key: &[u8]| limit.is_none_or(|limit| key < limit);
    while let Some(Ok((key, value))) =
        newer.next_if(|entry| entry.is_ok_and(|(key, _)| is_below(key)))
    {
        visit(Met::Entry { key, value })?;
    }
    Ok(())
}
