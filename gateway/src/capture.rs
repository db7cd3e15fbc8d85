//! `floorcast capture`.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::Context;
use floorcast_client::Access;
use floorcast_core::value::Bounded;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The call.
    call: String,
    /// The pcap file to create or replace, or - for standard output.
    file: PathBuf,
    /// Stop after this long. [default: when the call ends, or at Ctrl-C]
    #[arg(long, value_name = "N")]
    seconds: Option<Bounded<1, 65_535>>,
    #[command(flatten)]
    access: Access,
}

/// Nothing is buffered, so the file is whole however the command ends.
pub fn run(Arguments { call, file, seconds, access }: Arguments) -> anyhow::Result<()> {
    let name = utf8_percent_encode(&call, NON_ALPHANUMERIC);
    let query = seconds.map(|own| format!("?duration_ms={}", own.get() * 1000)).unwrap_or_default();
    let api = access.connect()?;
    let mut packets = api.stream("GET", &format!("/v1/calls/{name}/capture{query}"), "")?;
    let cannot = || format!("cannot write {}", file.display());
    let mut out: Box<dyn Write> = if file.as_os_str() == "-" {
        Box::new(io::stdout())
    } else {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600);
        Box::new(options.open(&file).with_context(cannot)?)
    };
    let mut buffer = vec![0; 1 << 17];
    loop {
        let len = packets.read(&mut buffer).with_context(|| api.unreachable())?;
        match out.write_all(&buffer[..len]).and_then(|()| out.flush()) {
            Err(why) if why.kind() != ErrorKind::BrokenPipe => {
                return Err(why).with_context(cannot);
            }
            Ok(()) if len != 0 => {}
            _ => return Ok(()),
        }
    }
}
