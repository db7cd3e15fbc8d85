//! floorcast, on any of its data planes.

use std::ops::Range;

use floorcast_rig::{Gateway, Member};
use floorcast_wire::floor::{Field, Kind, Message};
use nix::unistd::Pid;
use serde_json::json;

use super::{Ends, Relay, Talkers};
use crate::case::Case;
use crate::{cpu, stage};

pub struct Floorcast {
    gateway: Gateway,
    ends: Ends,
}

impl Floorcast {
    pub(super) fn start(ends: Ends, plane: &str, case: &Case) -> anyhow::Result<Self> {
        let mut flags =
            vec!["--media-address".into(), ends.gateway().to_string(), "--dataplane".into()];
        if plane == "dpdk-veth" {
            ends.network.stand_in_for("gw0")?;
            let port = "net_af_packet0,iface=gw0-wire,framecnt=2048";
            flags.extend([
                "dpdk".into(),
                "--dpdk-eal".into(),
                stage::eal(cpu::number(case.cores - 1), port),
            ]);
        } else {
            flags.push(plane.into());
        }
        Ok(Self { gateway: stage::run(&ends.network.gateway, &flags)?, ends })
    }

    /// A member who asks for no voice, so that every copy goes to the sink.
    fn talker(&self, call: &str, name: &str) -> anyhow::Result<Member> {
        let member = Member::join(
            &self.gateway,
            &self.ends.network.clients,
            self.ends.client(),
            call,
            name,
            json!({}),
        )?;
        member.media.connect(member.gateway_media)?;
        member.send(
            &Message::new(Kind::MediaFlowControl, 1)
                .wanting_ack(true)
                .with(Field::MediaFlow(false)),
        )?;
        member.expect(Kind::Ack)?;
        Ok(member)
    }
}

impl Relay for Floorcast {
    fn add_group(&mut self, listeners: Range<u16>) -> anyhow::Result<Talkers> {
        let call = listeners.start.to_string();
        stage::call(&self.gateway, &call, json!({"max_floor_rate": 1_000_000}))?;
        let talkers = [self.talker(&call, "one")?, self.talker(&call, "other")?];
        stage::listeners(&self.gateway, &call, listeners, self.ends.ipv6)?;
        talkers[0].take_floor()?;
        Ok(Talkers::TakingTurns(Box::new(talkers)))
    }

    fn pid(&self) -> Option<Pid> {
        Some(self.gateway.pid())
    }

    fn memory(&self) -> anyhow::Result<Option<u64>> {
        self.gateway.memory().map(|(kernel, own)| Some(kernel + own))
    }
}
