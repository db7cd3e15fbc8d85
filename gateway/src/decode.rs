//! `floorcast decode`.

use anyhow::{Context, bail};

use crate::text;

pub fn run(input: &str) -> anyhow::Result<()> {
    let words = input.split(|c: char| c.is_whitespace() || ":,-".contains(c));
    let digits: String =
        words.map(|word| word.trim_start_matches("0x").trim_start_matches("0X")).collect();
    let datagram = hex::decode(digits).context("the argument is not hexadecimal")?;
    let mut faults = Vec::new();
    for (number, packet) in (1..).zip(floorcast_wire::describe(&datagram)) {
        match packet {
            Ok(lines) => text::print(lines)?,
            Err(error) => faults.push(format!("packet {number}: {error}")),
        }
    }
    if !faults.is_empty() {
        bail!("{}", faults.join("; "));
    }
    Ok(())
}
