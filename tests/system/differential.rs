//! The data planes are given the same random plans and packets, and must emit the same datagrams.

use anyhow::Context;
use floorcast_rig::{Member, Network, eventually};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::bed::{Bed, EVERY_PLANE, Plane};
use crate::{Outcome, tests};

tests! {
    all_planes_emit_the_same_datagrams [Kernel],
}

const SEEDS: usize = 8;
const STEPS: usize = 150;

/// After a packet: the counters, and what each leg received.
type Step = (Vec<u64>, Vec<Datagrams>);
type Datagrams = Vec<Vec<u8>>;

fn random_leg(rng: &mut SmallRng) -> Value {
    let mut number = |choices: &[Option<u8>]| *choices.choose(rng).unwrap();
    let payload_types = json!({"speech": number(&[None, Some(96), Some(97)]), "dtmf": number(&[None, Some(101), Some(102)])});
    json!({
        "floor": null,
        "priority": rng.random_range(0..3),
        "hears": (["both", "overriding", "overridden"].choose(rng)),
        "barred": rng.random_ratio(1, 8),
        "payload_types": payload_types,
        "continuous_stream": rng.random_ratio(1, 4),
    })
}

fn random_packet(rng: &mut SmallRng, sequence: u16) -> Vec<u8> {
    let len = *[0, 5, 12, 13, 45, 73, 172, 600, 1233, 1472].choose(rng).unwrap();
    let mut packet: Vec<u8> = (0..len.max(12)).map(|_| rng.random()).collect();
    packet[0] = *[0x80, 0x80, 0x80, 0xa0, 0x82, 0x90, 0x40].choose(rng).unwrap();
    packet[1] = *[96, 97, 101, 102, 0, 0x80 | 96, 201].choose(rng).unwrap();
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet[8..12].fill(rng.random_range(0..2));
    packet.truncate(len);
    packet
}

/// `reference` is what the sockets made of the same seed.
fn play(bed: &Bed, seed: u64, reference: &[Step]) -> anyhow::Result<Vec<Step>> {
    let (rng, call) = (&mut SmallRng::seed_from_u64(seed), format!("seed{seed}"));
    let (mode, talkers) = *[("revoke", 1), ("dual", 1), ("revoke", 3)].choose(rng).unwrap();
    bed.call(
        &call,
        json!({"floor": {"override": mode, "max_talkers": talkers, "t3_ms": 0, "t11_ms": 600_000}}),
    )?;
    let join = |index: usize, rng: &mut SmallRng| {
        let ip = *[Network::CLIENT, Network::CLIENT6, Network::routed(7)].choose(rng).unwrap();
        bed.join_at(ip, &call, &index.to_string(), random_leg(rng))
    };
    let size = *[3, 8, 150].choose(rng).unwrap();
    let mut legs =
        (0..size).map(|index| join(index, rng)).collect::<anyhow::Result<Vec<Member>>>()?;
    let floor = |action: &str, body: Value| {
        bed.gateway.send("POST", &format!("/v1/calls/{call}/floor/{action}"), body)
    };
    let counters = ["received/voice", "received/rtcp", "dropped/not_rtp", "dropped/not_talker"];
    let counts = || bed.gateway.counts(None, &counters);

    let mut trace = Vec::new();
    for step in 0..STEPS {
        // Mostly the first few, so that talkers do talk.
        let among = if rng.random_ratio(1, 8) { size } else { 3 };
        let index = rng.random_range(0..among);
        match rng.random_range(0..20) {
            0..4 => _ = floor("request", json!({"leg": index.to_string()}))?,
            4 => _ = floor("revoke", json!({"leg": index.to_string()}))?,
            5 => legs[index].change(&bed.gateway, random_leg(rng))?,
            6 => {
                bed.gateway.delete(&legs[index].path)?;
                legs[index] = join(index, rng)?;
            }
            _ => {
                let before: u64 = counts()?.iter().sum();
                legs[index].say(&random_packet(rng, step as u16))?;
                let after = eventually("the packet is counted", || {
                    Ok(Some(counts()?).filter(|now| now.iter().sum::<u64>() > before))
                })?;
                let due = reference.get(trace.len()).map_or(&[][..], |(_, due)| due);
                let mut heard = collect_due(&legs, due)?;
                drain(bed, &call)?;
                for (leg, heard) in legs.iter().zip(&mut heard) {
                    heard.extend(leg.unheard()?);
                    // A continuous stream's clock follows real time, and its SSRC is the gateway's.
                    if leg.spec["continuous_stream"] == true {
                        heard.iter_mut().for_each(|packet| packet[4..12].fill(0));
                    }
                }
                trace.push((after, heard));
            }
        }
    }
    Ok(trace)
}

/// Waits for as many datagrams as each leg is due. A copy that a fast path hands to the sockets
/// may arrive after anything that follows it, so no marker can stand in for this.
fn collect_due(legs: &[Member], due: &[Datagrams]) -> anyhow::Result<Vec<Datagrams>> {
    let hear = |(index, leg): (usize, &Member)| {
        (0..due.get(index).map_or(0, Vec::len)).map(|_| leg.hear()).collect()
    };
    legs.iter().enumerate().map(hear).collect()
}

/// Waits until all that was queued has been sent, so that a copy too many is seen as well.
fn drain(bed: &Bed, call: &str) -> Outcome {
    // A greeting takes the call's lane, behind whatever is in it.
    let marker = bed.join_at(Network::CLIENT, call, "marker", json!({"receive_only": true}))?;
    marker.floor.recv(&mut [0; 1500])?;
    bed.gateway.delete(&marker.path)?;
    let handed_over = bed.gateway.count(None, "detours/handed_over")?;
    if handed_over != 0 {
        let outcomes = ["sent/voice", "sent/floor", "detours/unresolved", "dropped/overlap"];
        eventually("the sockets have caught up", || {
            let done = bed.gateway.counts(Some("socket"), &outcomes)?;
            Ok((done.iter().sum::<u64>() >= handed_over).then_some(()))
        })?;
    }
    Ok(())
}

fn all_planes_emit_the_same_datagrams() -> Outcome {
    let traces = |plane: Plane, reference: &[Vec<Step>]| {
        let bed = Bed::new(plane)?;
        let play = |(seed, reference): (u64, &Vec<Step>)| {
            play(&bed, seed, reference)
                .with_context(|| format!("{plane}, seed {seed}, having counted {}", bed.status()))
        };
        (0..).zip(reference).map(play).collect::<anyhow::Result<Vec<_>>>()
    };
    let reference = traces("socket", &[const { Vec::new() }; SEEDS])?;
    let datagrams: usize =
        reference.iter().flatten().flat_map(|(_, legs)| legs).map(Vec::len).sum();
    assert!(datagrams > 1000, "only {datagrams} datagrams were emitted");
    for plane in EVERY_PLANE.iter().filter(|&&plane| plane != "socket") {
        for (seed, (got, expected)) in traces(plane, &reference)?.iter().zip(&reference).enumerate()
        {
            assert_eq!(got.len(), expected.len());
            for (packet, (got, expected)) in got.iter().zip(expected).enumerate() {
                assert!(
                    got == expected,
                    "{plane} differs at seed {seed}, packet {packet}: counted {:?} for {:?}; {:02x?}",
                    got.0,
                    expected.0,
                    got.1
                        .iter()
                        .zip(&expected.1)
                        .enumerate()
                        .find(|(_, (own, other))| own != other),
                );
            }
        }
    }
    Ok(())
}
