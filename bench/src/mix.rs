//! What mixing costs: the delay that it adds, and the mixer's share of a core.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use floorcast_audio::{Encoder, FRAME, decode_burst};
use floorcast_core::coding::Coding;
use floorcast_rig::{Gateway, Member, Network};
use serde_json::json;

use crate::{quantile, stage};

const CALLS: usize = 16;
const FRAMES: u32 = 250;
/// A beep begins every this many frames.
const PERIOD: u32 = 13;
const LOUD: i16 = 12_000;

pub fn run() -> Result<()> {
    println!("\nXDP; {CALLS} calls, each with two talkers and one mix. Forwarding is included.\n");
    println!(
        "| Talkers | Mix | Delay, median | Delay, most | Mixes a core |\n|---|---|---|---|---|"
    );
    for (from, to) in
        [("PCMU", "PCMU"), ("AMR-WB", "PCMU"), ("PCMU", "AMR-WB"), ("AMR-WB", "AMR-WB")]
    {
        let codings = [Coding::named(from, "")?, Coding::named(to, "")?];
        if codings.iter().all(|own| own.codec.is_built()) {
            let (mut delays, mixes) = measure(codings)?;
            let (median, most) = (quantile(&mut delays, 0.5), quantile(&mut delays, 1.0));
            println!("| {from} | {to} | {median:.1} ms | {most:.1} ms | {mixes:.0} |");
        } else {
            println!("| {from} | {to} | not built | | |");
        }
    }
    Ok(())
}

/// Returns the delay of each beep in milliseconds, and how many mixes would fill a core.
fn measure([spoken, mixed]: [Coding; 2]) -> Result<(Vec<f64>, f64)> {
    let network = Network::new()?;
    let gateway =
        stage::run(&network.gateway, &["--dataplane", "xdp", "--media-address", "198.18.0.1"])?;
    let mut calls = Vec::new();
    for name in (0..CALLS).map(|index| index.to_string()) {
        let floor = json!({"max_talkers": 2, "t1_ms": 600_000, "t2_ms": 600_000});
        stage::call(&gateway, &name, json!({"mixing": true, "codec": spoken, "floor": floor}))?;
        let join = |leg, settings| {
            Member::join(&gateway, &network.clients, Network::CLIENT, &name, leg, settings)
        };
        let talkers = [join("one", json!({}))?, join("two", json!({}))?];
        let listener = join("listener", json!({"continuous_stream": true, "codec": mixed}))?;
        talkers.iter().try_for_each(|talker| talker.take_floor().map(drop))?;
        calls.push((talkers, listener));
    }
    let speech = [beeps(spoken, LOUD)?, beeps(spoken, 0)?];
    let (used, began) = (mixer_time(&gateway)?, Instant::now());
    let (sent, heard) = std::thread::scope(|scope| {
        let listen = |listener: &Member| -> Result<Vec<_>> {
            (0..FRAMES - 10).map(|_| listener.hear().map(|own| (Instant::now(), own))).collect()
        };
        let listening: Vec<_> =
            calls.iter().map(|(_, own)| scope.spawn(move || listen(own))).collect();
        let mut sent = vec![Vec::new(); CALLS];
        for frame in 0..FRAMES {
            std::thread::sleep((began + FRAME * frame).saturating_duration_since(Instant::now()));
            for ((talkers, _), sent) in calls.iter().zip(&mut sent) {
                sent.push(Instant::now());
                let mut packets = talkers.iter().zip(&speech);
                packets.try_for_each(|(talker, speech)| talker.say(&speech[frame as usize]))?;
            }
        }
        let heard =
            listening.into_iter().map(|own| own.join().ok().context("a listener failed")?);
        anyhow::Ok((sent, heard.collect::<Result<Vec<_>>>()?))
    })?;
    let share = (mixer_time(&gateway)? - used).div_duration_f64(began.elapsed());

    // The talker's own codec delays a beep with or without a mixer.
    let own_lag = onsets(spoken, &speech[0])?.first().context("no beep is sent")?.1;
    let mut delays = Vec::new();
    for (sent, heard) in sent.iter().zip(heard) {
        let (times, packets): (Vec<_>, Vec<_>) = heard.into_iter().unzip();
        let found = onsets(mixed, &packets)?;
        ensure!(found.len() as u32 >= FRAMES / PERIOD - 2, "only {} beeps were heard", found.len());
        for (packet, lag) in found {
            let mut beeps = sent.iter().step_by(PERIOD as usize).rev();
            let said = beeps.find(|&&at| at < times[packet]).context("a beep was heard unsent")?;
            let delay = (times[packet] + lag).saturating_duration_since(*said + own_lag);
            delays.push(1000.0 * delay.as_secs_f64());
        }
    }
    Ok((delays, CALLS as f64 / share))
}

/// Faint noise, as a microphone gives, with beeps of two frames.
fn beeps(Coding { codec, payload_type }: Coding, amplitude: i16) -> Result<Vec<Vec<u8>>> {
    let (mut encoder, len) = (Encoder::new(codec)?, codec.frame_samples() as u32);
    let packet = |frame: u32| {
        let loudness = if frame % PERIOD < 2 && frame >= PERIOD { amplitude } else { 0 };
        let sample = |at: u32| {
            let noise = ((frame * len + at).wrapping_pow(2).wrapping_mul(0x9e37_79b9) >> 24) as i16;
            noise - 128 + if (at * 40 / len).is_multiple_of(2) { loudness } else { -loudness }
        };
        let first = 0x8000_0000 | u32::from(payload_type) << 16 | frame;
        let header = [first, frame * len, 1].map(u32::to_be_bytes);
        [header.as_flattened(), &encoder.encode(&(0..len).map(sample).collect::<Vec<_>>())].concat()
    };
    Ok((0..FRAMES).map(packet).collect())
}

/// The packet in which each beep begins, and how far into it.
fn onsets(
    Coding { codec, payload_type }: Coding,
    packets: &[Vec<u8>],
) -> Result<Vec<(usize, Duration)>> {
    let all = packets.iter().map(Vec::as_slice);
    let samples = decode_burst(codec, payload_type, all, Duration::from_mins(1))?.samples;
    let len = codec.frame_samples();
    ensure!(samples.len() == packets.len() * len, "frames were lost; is the host busy?");
    let mut loud: Vec<_> =
        (0..samples.len()).filter(|&at| samples[at].saturating_abs() > LOUD / 4).collect();
    loud.dedup_by(|later, first| *later - *first < 8 * len);
    Ok(loud.into_iter().map(|at| (at / len, FRAME * (at % len) as u32 / len as u32)).collect())
}

/// The CPU time of the mixer's thread, and of the forwarder, which feeds it.
fn mixer_time(gateway: &Gateway) -> Result<Duration> {
    let mut total = Duration::ZERO;
    for task in std::fs::read_dir(format!("/proc/{}/task", gateway.pid()))? {
        let task = task?.path();
        let read = |name| std::fs::read_to_string(task.join(name));
        if matches!(read("comm")?.trim(), "mixer" | "forwarder") {
            let stat = read("schedstat")?;
            total += Duration::from_nanos(stat.split(' ').next().unwrap_or_default().parse()?);
        }
    }
    Ok(total)
}
