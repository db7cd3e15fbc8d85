//! Debian's rtpengine in user space, with a publisher for each group and a subscriber for each
//! listener.

use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use floorcast_rig::eventually;
use nix::unistd::Pid;

use super::{Ends, Relay, Talkers};
use crate::sink;

/// Inside the relay's own namespace.
const CONTROL: &str = "127.0.0.1:2223";

pub struct Rtpengine {
    child: Child,
    control: UdpSocket,
    ends: Ends,
    cookie: u32,
}

pub fn is_installed() -> bool {
    Command::new("rtpengine").arg("--version").output().is_ok()
}

impl Rtpengine {
    pub(super) fn start(ends: Ends, cores: usize) -> anyhow::Result<Self> {
        let mut command = ends.network.gateway.command("rtpengine");
        command.args(
            "--config-file none --foreground --log-stderr --log-level 3 --table -1".split(' '),
        );
        command.args(
            "--port-min 20000 --port-max 60000 --timeout 3600 --silent-timeout 3600".split(' '),
        );
        command.args([
            "--listen-ng",
            CONTROL,
            "--interface",
            &ends.gateway().to_string(),
            "--num-threads",
            &cores.to_string(),
        ]);
        let (child, control) =
            (command.stderr(Stdio::null()).spawn()?, ends.network.gateway.bind("127.0.0.1:0")?);
        control.connect(CONTROL)?;
        control.set_read_timeout(Some(Duration::from_secs(5)))?;
        let mut relay = Self { child, control, ends, cookie: 0 };
        eventually("rtpengine answers", || Ok(relay.ask(&[("command", "ping")]).ok()))?;
        Ok(relay)
    }

    /// Sends a command of the `ng` protocol: a cookie and a bencoded dictionary.
    fn ask(&mut self, fields: &[(&str, &str)]) -> anyhow::Result<String> {
        self.cookie += 1;
        let entries: String = fields
            .iter()
            .map(|(key, value)| format!("{}:{key}{}:{value}", key.len(), value.len()))
            .collect();
        self.control.send(format!("{} d{entries}e", self.cookie).as_bytes())?;
        let mut buffer = vec![0; 1 << 16];
        let len = self.control.recv(&mut buffer)?;
        let answer = String::from_utf8_lossy(&buffer[..len]).into_owned();
        ensure!(!answer.contains("6:result5:error"), "rtpengine refused: {answer}");
        Ok(answer)
    }
}

fn sdp(address: SocketAddr, direction: &str) -> String {
    let (host, port) = (
        format!("IN IP{} {}", if address.is_ipv4() { 4 } else { 6 }, address.ip()),
        address.port(),
    );
    format!(
        "v=0\r\no=- 1 1 {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\na={direction}\r\n"
    )
}

/// The string under `key` in a bencoded answer.
fn field<'a>(answer: &'a str, key: &str) -> Option<&'a str> {
    let (len, rest) = answer.split_once(&format!("{}:{key}", key.len()))?.1.split_once(':')?;
    rest.get(..len.parse().ok()?)
}

impl Relay for Rtpengine {
    fn add_group(&mut self, listeners: Range<u16>) -> anyhow::Result<Talkers> {
        let (call, talker) = (
            format!("call{}", listeners.start),
            self.ends.network.clients.bind((self.ends.client(), 0))?,
        );
        let with = |command| {
            vec![("command", command), ("call-id", call.as_str()), ("from-tag", "talker")]
        };
        let answer = self.ask(
            &[with("publish"), vec![("sdp", &sdp(talker.local_addr()?, "sendonly"))]].concat(),
        )?;
        let port = answer
            .split_once("m=audio ")
            .and_then(|(_, rest)| rest.split(' ').next()?.parse::<u16>().ok());
        talker.connect((self.ends.gateway(), port.context("rtpengine gave no port")?))?;
        for index in listeners {
            let offer = self.ask(&with("subscribe request"))?;
            let (tag, own) = (
                field(&offer, "to-tag").context("rtpengine gave no tag")?,
                sdp(sink::listener(index, self.ends.ipv6), "recvonly"),
            );
            self.ask(&[with("subscribe answer"), vec![("to-tag", tag), ("sdp", &own)]].concat())?;
        }
        Ok(Talkers::Fixed(talker))
    }

    fn pid(&self) -> Option<Pid> {
        Some(Pid::from_raw(self.child.id().cast_signed()))
    }

    fn memory(&self) -> anyhow::Result<Option<u64>> {
        self.pid().map(floorcast_rig::own_memory).transpose()
    }
}

impl Drop for Rtpengine {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
