//! Joins B-TrunC to SIP and to the switchboard.

use anyhow::anyhow;
use floorcast_btrunc::{Desk, Settings, Tcf};
use floorcast_core::exchange::Exchange;
use floorcast_core::ledger::Records;
use floorcast_dataplane::{DataPlane, now};
use floorcast_sip::{Command, Listener, Tokens};

use crate::config;
use crate::node::Node;

/// Takes up what was stored.
pub fn open(
    config: &config::Btrunc,
    listeners: Vec<Listener>,
    exchange: &mut Exchange<DataPlane>,
    records: &Records,
) -> anyhow::Result<Tcf> {
    let settings = Settings { peers: config.peers.clone(), listeners, heartbeat: config.heartbeat };
    settings.check().map_err(|why| anyhow!("btrunc_peer: {why}"))?;
    let mut tcf = Tcf::open(settings, Tokens::random()?, exchange.clock(), records)?;
    tcf.with(exchange.board(), now()).resume();
    Ok(tcf)
}

impl Node {
    pub fn btrunc(&mut self) -> Desk<'_, DataPlane> {
        self.tcf.with(self.exchange.board(), now())
    }

    /// Follows up any input to the node, and adds the SIP that is to be sent.
    pub fn attend_btrunc(&mut self, commands: &mut Vec<Command>) {
        self.btrunc().work();
        commands.extend(std::iter::from_fn(|| self.tcf.poll_command()));
    }
}
