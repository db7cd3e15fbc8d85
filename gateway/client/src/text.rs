//! Text as people really save it, and as terminals take it.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

pub use floorcast_file::text::{decode, line_at};

/// The most bytes of a text file. A configuration that declares a whole directory fits.
const LARGEST: u64 = 256 * floorcast_file::MIB;

/// Reads a file of up to 256 MiB, and decodes it as [`decode`] does.
pub fn read(path: &Path) -> anyhow::Result<String> {
    floorcast_file::text::read(path, LARGEST).map_err(anyhow::Error::msg)
}

/// Prints a line. Unlike `println!`, this does not panic when the reader has gone, and it
/// spells out what would steer a terminal.
pub fn print(line: impl Display) -> anyhow::Result<()> {
    let line = floorcast_core::invisible::escape_lines(&line.to_string());
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
