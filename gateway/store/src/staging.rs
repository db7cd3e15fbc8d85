//! Storing a change that is too large for one write, wholly or not at all.
//!
//! It is a redo log. The change is first written in slices, under `staged/N`, which mean nothing
//! until one small write adds `staged/commit`. Each slice is then written out to its records and
//! removed. Other changes go between all these writes, so each waits for one slice,
//! and for those that span its keys.

use std::collections::VecDeque;

use floorcast_core::ledger::{Change, Records};

use crate::{Changes, Error};

/// The start of the keys of the slices, and of [`COMMIT`].
pub const STAGED: &str = "staged/";
/// While this record exists, the slices stand in place of the records that they name.
pub const COMMIT: &str = "staged/commit";

/// A change with more records or bytes than this is staged. A smaller one fits one transaction of etcd's.
const MOST_UNSTAGED: usize = 100;
const SLICE_BYTES: usize = 512 << 10;

/// Whether changes are to be staged, and not submitted.
pub fn is_large(changes: &[Change]) -> bool {
    changes.len() > MOST_UNSTAGED || changes.iter().map(size).sum::<usize>() > SLICE_BYTES
}

fn size((key, value): &Change) -> usize {
    key.len() + value.as_ref().map_or(0, Vec::len)
}

/// The changes that finish a staged one if it was committed, and otherwise remove it.
pub fn recovery(records: &Records) -> Result<Vec<Change>, Error> {
    let staged = records.range(STAGED.to_owned()..).take_while(|(key, _)| key.starts_with(STAGED));
    let mut changes = Vec::new();
    for (key, lines) in staged {
        if key != COMMIT && records.contains_key(COMMIT) {
            changes.extend(decode(lines).ok_or_else(|| Error(format!("`{key}` is damaged")))?);
        }
        changes.push((key.clone(), None));
    }
    Ok(changes)
}

/// The changes to a range of keys.
#[derive(Debug)]
pub(crate) struct Slice {
    pub key: String,
    first: String,
    last: String,
    /// For each: the key, and unless it is removed a tab and the value.
    pub lines: Vec<u8>,
}

/// Cuts changes, each to another key, into slices of up to `most`.
pub(crate) fn cut(changes: &[Change], most: usize) -> Result<VecDeque<Slice>, Error> {
    let mut sorted: Vec<&Change> = changes.iter().collect();
    sorted.sort_by_key(|(key, _)| key);
    let (mut slices, mut count) = (VecDeque::<Slice>::new(), 0);
    for change @ (key, value) in sorted {
        if key.contains(['\t', '\n']) || value.as_ref().is_some_and(|own| own.contains(&b'\n')) {
            return Err(Error(format!("`{}` is not one line of text", key.escape_debug())));
        }
        let has_room = |own: &Slice| count < most && own.lines.len() + size(change) <= SLICE_BYTES;
        if !slices.back().is_some_and(has_room) {
            let (first, last, lines) = (key.clone(), String::new(), Vec::new());
            slices.push_back(Slice {
                key: format!("{STAGED}{:08}", slices.len()),
                first,
                last,
                lines,
            });
            count = 0;
        }
        let Some(Slice { last, lines, .. }) = slices.back_mut() else { continue };
        last.clone_from(key);
        lines.extend_from_slice(key.as_bytes());
        if let Some(value) = value {
            lines.push(b'\t');
            lines.extend_from_slice(value);
        }
        lines.push(b'\n');
        count += 1;
    }
    Ok(slices)
}

fn decode(lines: &[u8]) -> Option<Vec<Change>> {
    let change = |line: &[u8]| {
        let mut parts = line.splitn(2, |&byte| byte == b'\t');
        Some((str::from_utf8(parts.next()?).ok()?.into(), parts.next().map(Vec::from)))
    };
    lines.strip_suffix(b"\n")?.split(|&byte| byte == b'\n').map(change).collect()
}

/// Adds to a write the slices that must go with it. A slice that names one of the `fresh` keys
/// would otherwise hide that later change.
pub(crate) fn write_out(slices: &mut VecDeque<Slice>, fresh: &Changes, batch: &mut Changes) {
    // After a failure `batch` still has the last one.
    let next = if batch.is_empty() { slices.pop_front() } else { None };
    let overlapping = fresh.keys().filter_map(|key| {
        let at = slices.partition_point(|own| own.last < *key);
        slices.get(at).filter(|own| own.first <= *key)?;
        slices.remove(at)
    });
    for slice in next.into_iter().chain(overlapping) {
        batch.extend(decode(&slice.lines).into_iter().flatten());
        batch.insert(slice.key, None);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

    use floorcast_core::ledger;

    use super::*;
    use crate::{Backend, Journal};

    /// Shows each write, and goes on only when that has been looked at.
    struct Shown(SyncSender<Changes>);

    const SLICE: usize = 10;

    impl Backend for Shown {
        fn slice_size(&self) -> usize {
            SLICE
        }

        fn write(&mut self, changes: &Changes) -> Result<(), Error> {
            _ = self.0.send(changes.clone());
            Ok(())
        }
    }

    /// Carries out the next write, and returns what a start after a kill would then read.
    fn after_next(writes: &Receiver<Changes>, file: &mut Records) -> Records {
        let write = writes.recv().unwrap();
        assert!(write.len() <= 2 * (SLICE + 1) + 2, "{write:?}");
        ledger::apply(file, write);
        let mut read = file.clone();
        ledger::apply(&mut read, recovery(file).unwrap());
        read
    }

    #[test]
    fn a_kill_after_any_write_leaves_all_of_a_staged_change_or_none_and_hides_no_later_one() {
        let key = |number: u8| format!("user/{number:03}");
        let before: Records = (0..50).map(|number| (key(number), b"old".into())).collect();
        let changes: Vec<Change> = (0..95)
            .rev()
            .map(|number| (key(number), (number % 7 != 0).then(|| b"a\tb".into())))
            .collect();
        let (mut file, mut after) = (before.clone(), before.clone());
        ledger::apply(&mut after, changes.clone());

        let (shown, writes) = sync_channel(0);
        let journal = Journal::start(Shown(shown)).unwrap();
        // Dropped before the journal, which waits for its backend.
        let writes = std::convert::identity(writes);
        let stager = journal.stager();
        let mut stage = || {
            let (stager, changes) = (stager.clone(), changes.clone());
            let staging = std::thread::spawn(move || stager.stage(&changes).unwrap());
            while !file.contains_key("staged/00000009") {
                assert_eq!(after_next(&writes, &mut file), before);
            }
            staging.join().unwrap()
        };
        stage().commit(Box::new(drop));
        assert_eq!(after_next(&writes, &mut file), after);

        journal.submit(vec![(key(94), Some(b"later".into()))], Vec::new());
        let mut latest = after.clone();
        latest.insert(key(94), b"later".into());
        let read = after_next(&writes, &mut file);
        assert!(read == after || read == latest);
        while file.contains_key(COMMIT) {
            assert_eq!(after_next(&writes, &mut file), latest);
        }
        assert_eq!(file, latest);

        let staging = std::thread::spawn(move || drop(stager.stage(&changes).unwrap()));
        assert_eq!(after_next(&writes, &mut file), latest);
        while file != latest {
            assert_eq!(after_next(&writes, &mut file), latest, "an abandoned one is removed");
        }
        staging.join().unwrap();
    }
}
