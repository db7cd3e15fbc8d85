//! Cutting a batch into transactions, so that a failover may come after any of them.

use std::collections::HashMap;

use floorcast_core::Homes;
use floorcast_core::directory::is_directory_key;
use floorcast_core::ledger::Change;
use floorcast_store::{COMMIT, Changes, STAGED};

/// Within etcd's default `--max-txn-ops` and `--max-request-bytes`.
pub const MOST_CHANGES: usize = 128;
const MOST_BYTES: usize = 1 << 20;

type Item<'a> = (&'a String, &'a Option<Vec<u8>>);

/// The directory's keys among changes that were made together, if one transaction can hold them.
pub fn inseparable(changes: &[Change]) -> Option<Vec<String>> {
    let keys = changes.iter().map(|(key, _)| key).filter(|key| is_directory_key(key));
    let keys = Vec::from_iter(keys.take(MOST_CHANGES + 1).cloned());
    (2..=MOST_CHANGES).contains(&keys.len()).then_some(keys)
}

/// Each set of `inseparable` keys stays in one part. Sets that share a key count as one, since the
/// batch has only its last value; they are cut only if no transaction can hold them.
pub fn cut<'a>(changes: &'a Changes, inseparable: &[Vec<String>]) -> Vec<Vec<Item<'a>>> {
    let sets = join(inseparable);
    let set_of = |(key, _): &Item| sets.get(key.as_str()).copied();
    let mut items = Vec::from_iter(changes.iter().filter(fits));
    items.sort_by_cached_key(|item| (rank(item, set_of(item).is_some()), set_of(item)));
    let (mut parts, mut bytes) = (Vec::<Vec<Item>>::new(), 0);
    for run in items.chunk_by(|a, b| set_of(a).is_some() && set_of(a) == set_of(b)) {
        let is_whole = run.len() <= MOST_CHANGES && size(run) <= MOST_BYTES;
        for piece in run.chunks(if is_whole { run.len() } else { 1 }) {
            bytes += size(piece);
            match parts.last_mut() {
                Some(part) if part.len() + piece.len() <= MOST_CHANGES && bytes <= MOST_BYTES => {
                    part.extend(piece)
                }
                _ => {
                    parts.push(piece.to_vec());
                    bytes = size(piece);
                }
            }
        }
    }
    parts
}

/// Numbers each key by the last of the sets that it is linked to.
fn join(sets: &[Vec<String>]) -> HashMap<&str, usize> {
    let (mut numbers, mut joined) = (HashMap::new(), Vec::<Vec<&str>>::new());
    for (number, keys) in sets.iter().enumerate() {
        let mut all = Vec::new();
        for key in keys {
            match numbers.get(key.as_str()).and_then(|&earlier: &usize| joined.get_mut(earlier)) {
                Some(earlier) => all.append(earlier),
                None => all.push(key.as_str()),
            }
        }
        numbers.extend(all.iter().map(|&key| (key, number)));
        joined.push(all);
    }
    numbers
}

/// The order of a batch.
fn rank((key, value): &Item, is_inseparable: bool) -> u8 {
    match (key.as_str(), value) {
        (COMMIT, Some(_)) => 0,
        (COMMIT, None) => 6,
        (key, None) if key.starts_with(STAGED) => 5,
        _ if is_inseparable => 2,
        // A group of format 1 stands for its members until they all have their records.
        (key, _) if key.starts_with("group/") => 3,
        (key, _) if is_directory_key(key) => 1,
        _ => 4,
    }
}

fn size(items: &[Item]) -> usize {
    items.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len)).sum()
}

/// Only a store that was made alone can have a record that does not. It must not hold up the rest.
fn fits(item: &Item) -> bool {
    let fits = size(&[*item]) <= Homes::LARGEST_RECORD + (1 << 16);
    if !fits {
        tracing::error!("`{}` is too large for etcd, and only this node has it", item.0);
    }
    fits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn users(numbers: impl Iterator<Item = usize>) -> Vec<Change> {
        numbers.map(|number| (format!("user/{number:03}"), Some(vec![0]))).collect()
    }

    #[test]
    fn a_small_change_is_not_cut_whatever_shares_its_batch() {
        let mut first = users((0..297).step_by(3));
        first.push(("group/fire".into(), None));
        let small = [first, users((1..200).step_by(3)), users((196..300).step_by(3))];
        let sets = Vec::from_iter(small.iter().filter_map(|own| inseparable(own)));
        let batch = Changes::from_iter(users(0..400).into_iter().chain(small.concat()));
        let parts = cut(&batch, &sets);
        assert!(parts.iter().all(|part| part.len() <= MOST_CHANGES));
        assert_eq!(parts.concat().len(), batch.len());
        for change in &small {
            let has_all = |part: &Vec<Item>| change.iter().all(|(a, b)| part.contains(&(a, b)));
            assert!(parts.iter().any(has_all));
        }
    }

    #[test]
    fn linked_changes_that_no_transaction_holds_are_still_written() {
        let sets = [0..100, 99..199].map(|own| inseparable(&users(own)).unwrap());
        let batch = Changes::from_iter(users(0..199));
        assert_eq!(Vec::from_iter(cut(&batch, &sets).iter().map(Vec::len)), [128, 71]);
    }
}
