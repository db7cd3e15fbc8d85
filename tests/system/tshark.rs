//! Wireshark's opinion of what is on the wire.

use std::process::Command;

use anyhow::{Result, ensure};
use floorcast_client::capture::Writer;
use floorcast_rig::Tap;

/// Dissects what a tap has captured. Each frame that passes `filter` becomes a line of `fields`,
/// with `|` between them. The gateway's ports are read as RTP and RTCP.
pub fn dissect(tap: &Tap, filter: &str, fields: &[&str]) -> Result<Vec<String>> {
    dissect_as(tap, &[], filter, fields)
}

/// The same with more "decode as" `rules`, such as `udp.port==5000,rtp`.
pub fn dissect_as(tap: &Tap, rules: &[&str], filter: &str, fields: &[&str]) -> Result<Vec<String>> {
    let file = tempfile::NamedTempFile::new()?;
    let mut capture = Writer::create(file.path())?;
    tap.frames().iter().try_for_each(|(time, frame)| capture.frame(*time, frame))?;
    capture.finish()?;

    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
    tshark.args([
        "-d",
        "udp.port==16384-16499,rtp",
        "-T",
        "fields",
        "-E",
        "separator=|",
        "-Y",
        filter,
    ]);
    let output = tshark
        .args(rules.iter().flat_map(|rule| ["-d", rule]))
        .args(fields.iter().flat_map(|field| ["-e", field]))
        .arg("-r")
        .arg(file.path())
        .output()?;
    ensure!(output.status.success(), "tshark: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.lines().map(str::to_owned).collect())
}
