//! A bed with a state directory, whose daemon comes and goes.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use floorcast_rig::{Gateway, Member, Network, eventually, rtp};
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::json;
use tempfile::TempDir;

use crate::bed::{Bed, Plane};
use crate::{BINARY, Outcome};

pub struct Site {
    bed: Bed,
    pub dir: TempDir,
}

impl Deref for Site {
    type Target = Bed;

    fn deref(&self) -> &Bed {
        &self.bed
    }
}

fn command(network: &Network, dir: &TempDir, plane: Plane, flags: &str) -> Command {
    let mut command = network.gateway.command(BINARY);
    command.args(["run", "--media-address", "198.18.0.1", "--dataplane", plane]);
    if !flags.contains("--max-legs") {
        command.args(["--max-legs", "2000"]);
    }
    command.args(flags.split_whitespace()).arg("--state-dir").arg(dir.path());
    command
}

impl Site {
    pub fn new(plane: Plane) -> Result<Self> {
        Self::with(plane, tempfile::tempdir()?, "")
    }

    pub fn with(plane: Plane, dir: TempDir, flags: &str) -> Result<Self> {
        let network = Network::new()?;
        let gateway =
            Gateway::start(&mut command(&network, &dir, plane, flags), &network.gateway, None)?;
        let bed = Bed { plane, gateway, network };
        bed.call("c", json!({}))?;
        Ok(Self { bed, dir })
    }

    pub fn store(&self) -> PathBuf {
        self.dir.path().join("state.redb")
    }

    pub fn command(&self, plane: Plane, flags: &str) -> Command {
        command(&self.network, &self.dir, plane, flags)
    }

    pub fn stop(&mut self, signal: Signal) -> Outcome {
        self.bed.gateway.end(signal).map(drop)
    }

    pub fn start(&mut self, plane: Plane, flags: &str) -> Outcome {
        self.bed.gateway =
            Gateway::start(&mut self.command(plane, flags), &self.network.gateway, None)?;
        self.bed.plane = plane;
        Ok(())
    }

    pub fn restart(&mut self, signal: Signal) -> Outcome {
        self.stop(signal)?;
        self.start(self.plane, "")
    }

    /// Waits until all that has happened is on the disk, as the answer to any change does.
    pub fn flush(&self) -> Outcome {
        self.call("flush", json!({}))?;
        self.gateway.delete("/v1/calls/flush")
    }

    /// Runs a subcommand on the state directory, and returns what it printed.
    pub fn floorcast(&self, arguments: &str) -> Result<String> {
        let dir = self.dir.path().display();
        self.network.gateway.run(&format!("{BINARY} {arguments} --state-dir {dir}"))
    }

    /// Where the running daemon found its predecessor's pins.
    pub fn inherited(&self) -> Option<PathBuf> {
        let log = self.gateway.log();
        log.lines().find_map(|line| Some(line.split_once("are forwarding, from ")?.1.into()))
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        _ = self.stop(Signal::SIGKILL).and_then(|()| self.floorcast("detach"));
    }
}

/// Has `talker` talk all through `work` and a little longer, and checks that each listener then has
/// every packet once. A listener's numbers may be its own, but have no gap. Returns how many
/// packets there were.
pub fn without_loss(
    talker: &Member,
    listeners: &[&Member],
    work: impl FnOnce() -> Outcome,
) -> Result<usize> {
    let (is_over, mut heard) = (AtomicBool::new(false), vec![Vec::new(); listeners.len()]);
    for listener in listeners {
        setsockopt(&listener.media, sockopt::RcvBufForce, &(16 << 20))?;
    }
    let mut collect = || {
        for (listener, heard) in listeners.iter().zip(&mut heard) {
            heard.extend(listener.unheard()?);
        }
        anyhow::Ok(heard.iter().map(Vec::len).min().unwrap_or(0))
    };
    let said = std::thread::scope(|scope| {
        let talking = scope.spawn(|| {
            let (mut said, mut beyond) = (0, 0..5);
            let goes_on = |_: &u16| !is_over.load(Ordering::SeqCst) || beyond.next().is_some();
            for sequence in (0..u16::MAX).take_while(goes_on) {
                talker.say(&rtp(1, sequence))?;
                said += 1;
                collect()?;
                std::thread::sleep(Duration::from_millis(4));
            }
            ensure!(said < usize::from(u16::MAX), "the talker ran out of words");
            anyhow::Ok(said)
        });
        let outcome = work();
        is_over.store(true, Ordering::SeqCst);
        outcome.and(talking.join().unwrap())
    })?;
    _ = eventually("all is heard", || Ok((collect()? >= said).then_some(())));
    for (listener, heard) in listeners.iter().zip(heard) {
        let number = |packet: &Vec<u8>| u16::from_be_bytes([packet[2], packet[3]]);
        let first = heard.first().map_or(0, number);
        let numbers: BTreeSet<u16> =
            heard.iter().map(|own| number(own).wrapping_sub(first)).collect();
        let missing: Vec<u16> = (0..said as u16).filter(|own| !numbers.contains(own)).collect();
        let (path, count) = (&listener.path, heard.len());
        ensure!(missing.is_empty() && count == said, "{path}: {count} of {said}, less {missing:?}");
        ensure!(heard.iter().all(|own| own[8..12] == heard[0][8..12]), "{path}: the SSRC changed");
    }
    Ok(said)
}
