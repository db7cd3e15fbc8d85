//! Changing the directory while calls run.

use super::{Exchange, Ticket};
use crate::directory::{Batch, Draft, Fault, Revision};
use crate::ledger::Change;
use crate::plane::Plane;

impl<P: Plane> Exchange<P> {
    /// Changes the directory, wholly or not at all, and brings calls and affiliations into line.
    ///
    /// All of that is done before it returns. While floors are served, use [`Self::adopt`].
    pub fn provision(&mut self, batch: Batch) -> Result<(), Fault> {
        self.begin_provision(batch).map(|_| self.reconcile_all())
    }

    /// Swaps in a directory that was prepared elsewhere. `unsaved` are its records, for the next
    /// [`Self::save`]; or none, if the caller stores them.
    ///
    /// Calls and affiliations are brought into line a slice at a time, the first of them now.
    pub fn adopt(&mut self, mut revision: Revision, unsaved: Vec<Change>) -> Result<Ticket, Fault> {
        if let Err(fault) = revision.rebase(&self.directory) {
            self.reconciliations.dispose((revision, unsaved));
            return Err(fault);
        }
        let Revision { base, directory, scope, is_absorbed } = revision;
        // `base` shares all of the one that is replaced, so nothing is freed here.
        self.directory = directory;
        self.unsaved.extend(unsaved);
        Ok(self.begin_reconciliation(base, scope, is_absorbed))
    }

    pub(super) fn begin_provision(&mut self, batch: Batch) -> Result<Ticket, Fault> {
        let mut draft = self.directory.draft();
        draft.apply(batch)?;
        self.adopt_and_save(draft)
    }

    pub(super) fn adopt_and_save(&mut self, draft: Draft) -> Result<Ticket, Fault> {
        let (revision, changes) = draft.finish();
        self.adopt(revision, changes)
    }
}
