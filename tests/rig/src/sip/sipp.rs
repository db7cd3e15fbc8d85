//! A user whose signalling is SIPp's. The media sockets are ours, so that voice can be checked.

use std::net::{IpAddr, SocketAddr};

use anyhow::Context;
use floorcast_sip::Message;

use crate::{Member, Namespace, Program};

// The scenarios repeat a message only after 5 s. Nothing is lost here, and a second answer would
// end them as unexpected.
const ENROL: &str = include_str!("scenarios/enrol.xml");
const CALL: &str = include_str!("scenarios/call.xml");
const ANSWER: &str = include_str!("scenarios/answer.xml");
/// A scenario logs the message that has the gateway's SDP, and then this.
const END_OF_LOG: &str = "END OF MESSAGE";

/// A user at port 5060 of an address of its own, who runs one scenario at a time.
#[derive(Debug)]
pub struct Sipp {
    /// Its voice and floor control.
    pub member: Member,
    host: Namespace,
    address: SocketAddr,
    core: SocketAddr,
    running: Option<Program>,
}

impl Sipp {
    /// One that has yet to run anything, and will send to `core`.
    pub fn new(host: &Namespace, ip: IpAddr, core: SocketAddr, name: &str) -> anyhow::Result<Self> {
        let (member, address) = (Member::unconnected(host, ip, name)?, (ip, 5060).into());
        Ok(Self { member, host: host.clone(), address, core, running: None })
    }

    /// Registers at `core`, and affiliates to `group`.
    pub fn enrol(
        host: &Namespace,
        ip: IpAddr,
        core: SocketAddr,
        name: &str,
        group: &str,
    ) -> anyhow::Result<Self> {
        let mut user = Self::new(host, ip, core, name)?;
        user.run(ENROL, &[("group", group)])?;
        user.finish().map(|()| user)
    }

    /// Starts a `chat`, `prearranged` or `private` call.
    pub fn call(&mut self, kind: &str, target: &str, is_emergency: bool) -> anyhow::Result<()> {
        let emergency = is_emergency.to_string();
        self.run(CALL, &[("kind", kind), ("target", target), ("emergency", &emergency)])
    }

    /// Starts to wait for an invitation, which it will accept.
    pub fn stand_by(&mut self) -> anyhow::Result<()> {
        self.serve(ANSWER, &[])
    }

    /// Starts a scenario that begins by receiving, and waits until it can.
    pub fn serve(&mut self, scenario: &str, keys: &[(&str, &str)]) -> anyhow::Result<()> {
        self.run(scenario, keys)?;
        self.running.as_mut().context("no scenario")?.binds(&self.host, self.address)
    }

    /// Waits until it is in the call. Returns the gateway's INVITE or 200.
    pub fn connected(&mut self) -> anyhow::Result<Message> {
        let program = self.running.as_mut().context("no scenario")?;
        let message = program.until("SIPp is in the call", |program| {
            let log = std::fs::read_to_string(program.file("log")).unwrap_or_default();
            Ok(log.split_once(END_OF_LOG).and_then(|(text, _)| Message::parse(text.as_bytes())))
        })?;
        self.member.connect(&message).map(|()| message)
    }

    /// Waits until its scenario has logged a message that contains `text`. Returns the latest such.
    pub fn logged(&mut self, text: &str) -> anyhow::Result<Message> {
        let program = self.running.as_mut().context("no scenario")?;
        program.until(&format!("SIPp logged {text}"), |program| {
            let log = std::fs::read_to_string(program.file("log")).unwrap_or_default();
            let mut whole = log.rsplit(END_OF_LOG).skip(1);
            Ok(whole
                .find(|own| own.contains(text))
                .and_then(|own| Message::parse(own.trim_start().as_bytes())))
        })
    }

    /// Sends it an OPTIONS in the call that `message` is of, which a scenario may wait for.
    pub fn cue(&self, message: &Message) -> anyhow::Result<()> {
        let cue =
            Message { line: Message::request("OPTIONS", "sip:cue").line, ..message.response(200) };
        let socket = self.host.bind((self.address.ip(), 0))?;
        socket.send_to(&cue.encode().context("no such method")?, self.address)?;
        Ok(())
    }

    /// Has it send BYE. The cue is an OPTIONS with its Call-ID.
    pub fn hang_up(&mut self) -> anyhow::Result<()> {
        let message = self.connected()?;
        self.cue(&message)?;
        self.finish()
    }

    /// Waits for its scenario to end well, as it does when the gateway hangs up.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        let outcome = self.running.take().context("no scenario")?.succeeds();
        outcome.with_context(|| format!("SIPp as {}", self.member.path))
    }

    /// Starts a scenario, which also has the keys `user`, `voice_port` and `floor_port`.
    pub fn run(&mut self, scenario: &str, keys: &[(&str, &str)]) -> anyhow::Result<()> {
        let voice = self.member.media.local_addr()?.port().to_string();
        let floor = self.member.floor.local_addr()?.port().to_string();
        let own = [("user", &*self.member.path), ("voice_port", &voice), ("floor_port", &floor)];
        let (core, ip) = (self.core, self.address.ip());
        let flags = format!(
            "{core} -sf scenario.xml -m 1 -r 1000 -i {ip} -p 5060 -mi {ip} -ci {ip} -bind_local \
             -nostdin -trace_logs -log_file log"
        );
        let mut command = self.host.command("sipp");
        command.args(flags.split(' '));
        command.args(own.iter().chain(keys).flat_map(|&(key, value)| ["-key", key, value]));
        self.running =
            Some(Program::start(&mut command, &[("scenario.xml", scenario.as_bytes())])?);
        Ok(())
    }
}
