//! `cargo xtask demo`: Alice and Bob take turns, Carol is denied, and a few dozen others listen.

mod mbms;
mod report;
mod sites;
mod stage;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::Parser;
use floorcast_client::capture::{self, Datagram};
use floorcast_client::voice;
use floorcast_rig::Member;
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::stage::{CALL, Stage};

const LISTENERS: usize = 36;
const PEOPLE: [&str; 3] = ["alice", "bob", "carol"];

/// Runs a group call through floorcast, in network namespaces of its own.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask demo")]
struct Options {
    /// What the talkers say: a WAV file, or a pcap with RTP. [default: a tune]
    #[arg(long, value_name = "FILE")]
    voice: Option<PathBuf>,
    /// Where to leave the pcap and the WAV. [default: target/demo]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Spread the call over this many gateways, joined by trunks.
    #[arg(long, value_name = "N", value_parser = 2..=8, conflicts_with_all = ["voice", "out"])]
    sites: Option<i64>,
    /// Show a crowd moving to an MBMS bearer and back, with a simulated BM-SC. Needs root.
    #[arg(long, conflicts_with_all = ["voice", "out"])]
    mbms: bool,
}

/// A `floorcast client`, which is killed if the demo ends first.
struct Person(Child);

impl Person {
    fn types(&mut self, line: &str) -> anyhow::Result<()> {
        Ok(writeln!(self.0.stdin.as_mut().context("no keyboard")?, "{line}")?)
    }
}

impl Drop for Person {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

struct Call<'a> {
    stage: &'a Stage,
    events: Receiver<Value>,
    timeline: report::Timeline,
    /// Each with the number of packets that it has heard.
    listeners: Vec<(Member, usize)>,
    capture: capture::Writer,
    interrupted: Arc<AtomicBool>,
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let outcome = if options.mbms {
        mbms::demonstrate(&interrupted)
    } else {
        demonstrate(&options, &interrupted)
    };
    if interrupted.load(Ordering::Relaxed) {
        eprintln!("\nInterrupted. Everything that the demo made is gone.");
        std::process::exit(130);
    }
    outcome
}

fn demonstrate(options: &Options, interrupted: &Arc<AtomicBool>) -> anyhow::Result<()> {
    let own = std::env::current_exe()?;
    if let Some(count) = options.sites {
        return sites::demonstrate(count as u8, &own.with_file_name("floorcast"), interrupted);
    }
    let said =
        options.voice.as_ref().map_or_else(|| Ok(voice::tune(0)), |path| voice::load(path, 0))?;
    let burst = said.last().map_or(Duration::ZERO, |(time, _)| *time);
    let out = options
        .out
        .clone()
        .unwrap_or_else(|| own.ancestors().nth(2).unwrap_or(Path::new(".")).join("demo"));
    std::fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
    let (pcap, wav) = (out.join("call.pcap"), out.join("heard.wav"));

    let stage = Stage::build(own.with_file_name("floorcast"))?;
    let gateway = &stage.gateway;
    let limit = (burst + Duration::from_secs(28)).as_millis() as u64;
    gateway.put(
        &format!("/v1/calls/{CALL}"),
        &json!({"group": "sip:patrol@example.org", "floor": {"t2_ms": limit}}),
    )?;
    let listener = |index| {
        Member::join(
            gateway,
            &stage.clients,
            stage.client_ip,
            CALL,
            &format!("listener{index}"),
            json!({}),
        )
    };
    let listeners =
        (1..=LISTENERS).map(|index| Ok((listener(index)?, 0))).collect::<anyhow::Result<_>>()?;
    let (news, events) = mpsc::channel();
    let mut stream = gateway.with_api(|api| api.events("/v1/events"))?;
    std::thread::spawn(move || stream.try_for_each(|event| news.send(event)).is_ok());
    let mut call = Call {
        stage: &stage,
        events,
        timeline: report::Timeline::default(),
        listeners,
        capture: capture::Writer::create(&pcap)?,
        interrupted: interrupted.clone(),
    };

    println!("\nFloor timeline ({LISTENERS} listeners have joined)");
    let mut people = Vec::new();
    for name in PEOPLE {
        let mut client = stage.client(name);
        options.voice.iter().for_each(|path| _ = client.arg("--talk").arg(path));
        if name == "carol" {
            client.arg("--save").arg(&wav);
        }
        people.push(Person(client.spawn()?));
        call.until("joined", Duration::ZERO)?;
    }
    let [alice, bob, carol] = &mut people[..] else { bail!("the cast is {PEOPLE:?}") };
    alice.types("")?;
    call.until("granted", Duration::ZERO)?;
    call.pause(burst / 4)?;
    carol.types("")?;
    call.until("denied", Duration::ZERO)
        .context("the voice is too short for Carol to interrupt it")?;
    call.until("idle", burst)?;
    call.pause(Duration::from_millis(400))?;
    bob.types("")?;
    call.until("idle", burst)?;
    call.pause(Duration::from_millis(300))?;

    println!("\nWhat each side sent and received");
    for (name, person) in PEOPLE.iter().zip(&mut people) {
        person.types("q")?;
        let shown = std::io::read_to_string(person.0.stdout.take().context("no screen")?)?;
        ensure!(person.0.wait()?.success(), "{name}'s client failed:\n{shown}");
        println!(
            "  {name:<10} {}",
            shown.rsplit_once("left: ").map_or("", |(_, summary)| summary.trim())
        );
    }
    let heard: Vec<usize> = call.listeners.iter().map(|(_, heard)| *heard).collect();
    report::totals(gateway, &heard)?;
    call.capture.finish()?;
    println!(
        "\nLeft behind\n  {}  the call's packets\n  {}  what Carol heard",
        pcap.display(),
        wav.display()
    );
    ensure!(
        heard.iter().all(|&count| count == 2 * said.len()),
        "not every listener heard all {} packets",
        2 * said.len()
    );
    Ok(())
}

impl Call<'_> {
    /// Goes on until this event, which is due within `expected`.
    fn until(&mut self, event: &str, expected: Duration) -> anyhow::Result<()> {
        let started = std::time::Instant::now();
        while self.step()?.is_none_or(|latest| latest["event"] != event) {
            ensure!(
                started.elapsed() < expected + floorcast_rig::PATIENCE,
                "no `{event}` event came"
            );
        }
        Ok(())
    }

    fn pause(&mut self, span: Duration) -> anyhow::Result<()> {
        let started = std::time::Instant::now();
        while started.elapsed() < span {
            self.step()?;
        }
        Ok(())
    }

    /// Reads the listeners' sockets, and waits a millisecond for an event.
    fn step(&mut self) -> anyhow::Result<Option<Value>> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        let time = std::time::UNIX_EPOCH.elapsed()?;
        for (time, frame) in self.stage.tap.iter().flat_map(|tap| tap.frames()) {
            if Datagram::of_ethernet(time, &frame).is_some() {
                self.capture.frame(time, &frame)?;
            }
        }
        for (listener, heard) in &mut self.listeners {
            for (socket, from) in [
                (&listener.media, listener.gateway_media),
                (&listener.floor, listener.gateway_floor),
            ] {
                for payload in Member::waiting(socket)? {
                    *heard += usize::from(from == listener.gateway_media);
                    if self.stage.tap.is_none() {
                        self.capture.datagram(&Datagram {
                            time,
                            from,
                            to: socket.local_addr()?,
                            payload,
                        })?;
                    }
                }
            }
        }
        Ok(self
            .events
            .recv_timeout(Duration::from_millis(1))
            .ok()
            .inspect(|event| self.timeline.show(event)))
    }
}
