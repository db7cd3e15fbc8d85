//! `floorcast client`: a terminal push-to-talk client.
//!
//! Its parts also serve the tests, the demo and the benchmark: [`Api`] speaks to a gateway,
//! [`voice`], [`capture`] and [`wav`] read and write what is said, and [`text`] what is written.
#![forbid(unsafe_code)]

mod api;
pub mod capture;
mod participant;
mod replay;
mod session;
pub mod text;
pub mod voice;
pub mod wav;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

pub use api::{Access, Api, Refusal, Reply, Unreachable};
pub use session::run;

/// Press Enter to talk and again to release; `q` and Enter leaves.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// The call to join. It is made if it does not exist. With --sip: a group's or a user's ID.
    #[arg(long, value_name = "NAME")]
    call: String,
    /// Who you are: an MCPTT ID such as sip:alice@example.org, or just a name.
    #[arg(long, value_name = "ID")]
    user: String,
    #[command(flatten)]
    access: Access,
    /// Use SIP in place of the API, through this core or gateway: HOST[:PORT][;transport=tcp].
    #[arg(long, value_name = "ADDR")]
    sip: Option<String>,
    /// A file with the user's SIP password.
    #[arg(long, value_name = "FILE", requires = "sip")]
    password_file: Option<PathBuf>,
    /// Affiliate and wait to be invited, in place of calling.
    #[arg(long, requires = "sip")]
    wait: bool,
    /// Protect floor control with SRTCP: a JSON file with `key`, `salt` and perhaps `mki`, in hex.
    #[arg(long, value_name = "FILE", conflicts_with = "sip")]
    floor_key: Option<PathBuf>,
    /// The address to receive on. [default: the one that reaches the gateway]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
    /// What to say when granted: a WAV file, or a pcap or pcapng with RTP. [default: a tune]
    #[arg(long, value_name = "FILE")]
    talk: Option<PathBuf>,
    /// Save what is heard, as .wav (G.711 only) or .pcap; may be repeated.
    #[arg(long, value_name = "FILE")]
    save: Vec<PathBuf>,
    /// The floor priority to ask for.
    #[arg(long, value_name = "0-255", default_value_t = 0)]
    priority: u8,
    /// Ask as an emergency.
    #[arg(long)]
    emergency: bool,
    /// Wait in the queue when the floor is taken.
    #[arg(long)]
    queueing: bool,
    /// Press by itself after this long. Unless --leave-after is given, it leaves when done.
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    press_after: Option<Duration>,
    /// Leave after this long.
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    leave_after: Option<Duration>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds")
}
