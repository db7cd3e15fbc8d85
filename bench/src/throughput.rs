//! Copies a second on one core.
//!
//! Talker, relay and sink share one CPU and keep it busy. The talker sends a window of packets and
//! waits until the sink has counted their copies, or they are given up for lost. Contenders take
//! turns, so that a noisy moment does not fall on one of them alone.

use std::any::Any;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use floorcast_rig::{Network, rtp};
use serde_json::json;

use crate::plain_relay::PlainRelay;
use crate::sink::Sink;
use crate::stage::Stage;
use crate::{cpu, quantile};

const YARDSTICK: &str = "sendmmsg";
const CONTENDERS: [&str; 4] = ["xdp", "tc", "socket", YARDSTICK];
const WINDOW: u64 = 32;
const LOST_AFTER: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The numbers of listeners to measure.
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "10,100,1000", value_parser = clap::value_parser!(u16).range(1..))]
    fan_out: Vec<u16>,
    /// How many turns of one second each contender gets.
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=600))]
    rounds: u32,
}

struct Contender {
    name: &'static str,
    /// Connected to the relay.
    talker: UdpSocket,
    sink: Sink,
    said: u64,
    /// Copies a second, for each round.
    rates: Vec<f64>,
    _relay: Box<dyn Any>,
}

impl Contender {
    fn new(name: &'static str, fan_out: u16) -> anyhow::Result<Self> {
        let (talker, sink, relay): (_, _, Box<dyn Any>) = if name == YARDSTICK {
            let network = Network::plain()?;
            let (relay, talker) = (
                PlainRelay::start(&network, fan_out)?,
                network.clients.bind((Network::CLIENT, 0))?,
            );
            talker.connect(relay.address()?)?;
            (talker, Sink::attach(&network, false)?, Box::new((relay, network)))
        } else {
            let stage = Stage::new(name, &[])?;
            stage.call("c", json!({}))?;
            stage.listeners("c", 0..fan_out)?;
            let talker = stage.member("c", "talker", json!({}))?;
            talker.take_floor()?;
            talker.media.connect(talker.gateway_media)?;
            (talker.media, stage.sink, Box::new((stage.gateway, stage.network)))
        };
        Ok(Self { name, talker, sink, said: 0, rates: Vec::new(), _relay: relay })
    }

    /// Returns the copies delivered for each second of CPU time.
    fn round(&mut self, fan_out: u64, span: Duration) -> anyhow::Result<f64> {
        let (packet, window) = (rtp(1, 0), WINDOW.min(20_000 / fan_out).max(1));
        let (started, busy_before, before) = (Instant::now(), cpu::busy()?, self.sink.total()?);
        let mut delivered = before;
        while started.elapsed() < span {
            let (expected, sent) = (delivered + window * fan_out, Instant::now());
            (0..window).try_for_each(|_| self.talker.send(&packet).map(drop))?;
            self.said += window;
            loop {
                delivered = self.sink.total()?;
                if delivered >= expected || sent.elapsed() > LOST_AFTER {
                    break;
                }
                std::thread::yield_now();
            }
        }
        // The one CPU was ours throughout. Work that strayed to another is charged too.
        let charged = started.elapsed().max(cpu::busy()? - busy_before);
        Ok((delivered - before) as f64 / charged.as_secs_f64())
    }

    /// The copies that were lost, and those that came twice, going by each listener's count.
    fn errors(&self, fan_out: u16) -> anyhow::Result<(u64, u64)> {
        (0..fan_out).try_fold((0, 0), |(lost, repeated), listener| {
            let heard = self.sink.heard_by(listener)?;
            Ok((lost + self.said.saturating_sub(heard), repeated + heard.saturating_sub(self.said)))
        })
    }
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    println!(
        "\nDelivered copies a second on one core: median of {} rounds, 73-byte RTP, IPv4\n",
        options.rounds
    );
    println!(
        "| fan-out | path     | copies/s/core |  spread | ns/copy | vs sendmmsg | lost | repeated |"
    );
    println!(
        "|--------:|----------|--------------:|--------:|--------:|------------:|-----:|---------:|"
    );
    options
        .fan_out
        .iter()
        .try_for_each(|&fan_out| cpu::pinned(0, || measure(fan_out, options.rounds)))
}

fn measure(fan_out: u16, rounds: u32) -> anyhow::Result<()> {
    let mut contenders = CONTENDERS
        .map(|name| Contender::new(name, fan_out))
        .into_iter()
        .collect::<anyhow::Result<Vec<_>>>()?;
    for contender in &mut contenders {
        contender.round(fan_out.into(), Duration::from_millis(200))?;
    }
    for _ in 0..rounds {
        for contender in &mut contenders {
            let rate = contender.round(fan_out.into(), Duration::from_secs(1))?;
            contender.rates.push(rate);
        }
    }
    let yardstick = contenders.last_mut().map_or(f64::NAN, |relay| quantile(&mut relay.rates, 0.5));
    for mut contender in contenders {
        let [least, median, most] =
            [0.0, 0.5, 1.0].map(|share| quantile(&mut contender.rates, share));
        let (lost, repeated) = contender.errors(fan_out)?;
        println!(
            "| {fan_out:>7} | {:<8} | {median:>13.0} | {:>6.1}% | {:>7.0} | {:>10.2}x | {lost:>4} | {repeated:>8} |",
            contender.name,
            100.0 * (most - least) / median,
            1e9 / median,
            median / yardstick,
        );
    }
    Ok(())
}
