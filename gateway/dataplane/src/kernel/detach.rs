//! Removing what stopped daemons left in the kernel.

use std::path::Path;

use super::pins::Shelf;
use super::veth::{self, Number};
use crate::{Doing, Pinning, Unavailable};

/// Removes what stopped daemons left in this network namespace, and returns how many there were.
/// With a state directory, what is pinned for other ones stays. A running daemon is not touched.
pub fn detach(pin_dir: &Path, state_dir: Option<&Path>) -> Result<usize, Unavailable> {
    Shelf::sweep(pin_dir);
    let shelves = match state_dir {
        Some(dir) => vec![Shelf::of(&Pinning { pin_dir: pin_dir.into(), state_dir: dir.into() })],
        None => Shelf::all_here(pin_dir),
    };
    let mut count = 0;
    for shelf in shelves {
        let generations = shelf.generations();
        let numbers: Option<Vec<_>> =
            generations.iter().map(|generation| Number::claim(generation.pump)).collect();
        let Some(numbers) = numbers else { continue };
        count += usize::from(shelf.remove().doing(format_args!("remove {shelf}"))?);
        numbers.iter().try_for_each(|number| number.clear().map(drop))?;
    }
    Ok(count + veth::clear_leftovers()?)
}
