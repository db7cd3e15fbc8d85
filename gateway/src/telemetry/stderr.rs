//! The log's way out. Users' text is in the log, and none of it may steer a terminal.

use std::io::{self, Write};

use floorcast_core::invisible;

/// Standard error. It is given one whole event at a time.
pub struct Escaped;

impl Write for Escaped {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let text = invisible::escape_lines(&String::from_utf8_lossy(event));
        io::stderr().write_all(text.as_bytes()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}
