//! Loading a gateway on another host, through real NICs.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::path::PathBuf;

use floorcast_client::Api;
use floorcast_rig::Namespace;
use serde_json::json;

use crate::case::Case;
use crate::compare::{self, Contender, Effort};
use crate::load::Load;
use crate::marking::FIRST_PORT;
use crate::relay::{Relay, Talkers};
use crate::results::Outcome;
use crate::sink::Sink;
use crate::stage;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The gateway's API. A call named `floorcast-bench` is made there, and removed.
    #[arg(long, value_name = "URL")]
    api: String,
    /// A file with the API's token.
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// This host's address. The listeners are its ports from 10000 up.
    #[arg(long, value_name = "IP")]
    address: IpAddr,
    /// The interface that has it. A program there counts and drops the benchmark's packets.
    #[arg(long, value_name = "NAME")]
    interface: String,
    /// Count in TC, for a driver without native XDP.
    #[arg(long)]
    tc: bool,
    /// The number of listeners.
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=20_000))]
    fan_out: u16,
}

const CALL: &str = "/v1/calls/floorcast-bench";

struct Remote {
    api: Api,
    address: IpAddr,
}

pub fn run(options: &Options, effort: Effort) -> anyhow::Result<Outcome> {
    let api = Api::with_token_file(&options.api, options.token_file.as_deref())?;
    let load = Load::new(Sink::attach(&Namespace::default(), &options.interface, !options.tc)?, 1);
    let case = Case::fan_out(options.fan_out, false, 1);
    let contender =
        Contender::new("remote", Box::new(Remote { api, address: options.address }), load, &case)?;
    Ok(Outcome {
        rows: compare::measure(vec![contender], &case, effort)?,
        case: case.name,
        left_out: Vec::new(),
    })
}

impl Relay for Remote {
    fn add_group(&mut self, listeners: Range<u16>) -> anyhow::Result<Talkers> {
        self.api.put(CALL, &stage::call_body(json!({})))?;
        for index in listeners {
            let media = SocketAddr::new(self.address, FIRST_PORT + index);
            self.api.put(
                &format!("{CALL}/legs/{index}"),
                &json!({"user": "sip:listener@test", "media": media}),
            )?;
        }
        let socket = UdpSocket::bind((self.address, 0))?;
        let talker = json!({"user": "sip:talker@test", "media": socket.local_addr()?, "implicit_request": true});
        let leg = self.api.put(&format!("{CALL}/legs/talker"), &talker)?;
        socket.connect(serde_json::from_value::<SocketAddr>(leg["media"].clone())?)?;
        Ok(Talkers::Fixed(socket))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        _ = self.api.send("DELETE", CALL, "");
    }
}
