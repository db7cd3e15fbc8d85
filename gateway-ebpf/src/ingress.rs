//! What becomes of a packet that arrives on a served interface.

use core::ptr;

use aya_ebpf::helpers::generated::bpf_csum_diff;
use floorcast_plan::admit::{Action, Sender};
use floorcast_plan::health::Hook;
use floorcast_plan::job::{Envelope, Job, MAX_PAYLOAD, News};
use floorcast_plan::parse::{self, Datagram};
use floorcast_plan::pump::PUMP_MTU;
use floorcast_plan::tables::Tables;
use floorcast_plan::{Counter, checksum};

use crate::frame::Packet;
use crate::maps::{self, LANE_COUNT, LINKS, Letter, Plan, count};
use crate::verifier::{bounded, opaque};
use crate::{health, pump};

pub enum Outcome {
    /// It is not ours, or it needs the host's stack. It has not been touched.
    Pass,
    /// It has been dealt with.
    Done,
    /// It has put a job on this lane.
    Queued(u32),
}

#[inline(always)]
pub fn receive(packet: &impl Packet) -> Outcome {
    let Some(mut datagram) = parse::datagram(packet) else { return Outcome::Pass };
    datagram.vlan |= packet.stripped_vlan();
    let Some(role) = role_of(packet, &datagram) else { return Outcome::Pass };
    if packet.hook() == Hook::Xdp && health::is_left_to_tc(link_of(&datagram)) {
        return Outcome::Pass;
    }
    admit(packet, &datagram, role).unwrap_or_else(|reason| {
        count(packet.hook(), reason, 1);
        Outcome::Done
    })
}

#[inline(always)]
fn link_of(datagram: &Datagram) -> u32 {
    Plan.port(datagram.source.gateway_port).map_or(0, |port| port.link.get())
}

/// The role of the port that the datagram is for, if that is ours and it came by the right link.
#[inline(always)]
fn role_of(packet: &impl Packet, datagram: &Datagram) -> Option<u32> {
    let port = Plan.port(datagram.source.gateway_port)?;
    let role = port.role.get();
    if role == 0 {
        return None;
    }
    let link = LINKS.get(port.link.get())?;
    let (device, ifindex) = (link.ifindex.get(), packet.ifindex());
    let is_ours = datagram.is_for(port, link)
        // XDP on a bond runs on its slaves, and hv_netvsc's on its VF.
        && (device == ifindex || maps::master_of(ifindex) == Some(device))
        && link.dormant.get() == 0;
    // The packet may become the pump's frame, and must fit its veth.
    (is_ours && packet.is_simple() && packet.size() <= PUMP_MTU as usize).then_some(role)
}

#[inline(always)]
fn admit(packet: &impl Packet, datagram: &Datagram, role: u32) -> Result<Outcome, Counter> {
    if !datagram.is_sound {
        return Err(Counter::BadHeader);
    }
    let sender = Sender::find(&Plan, role, datagram.source).ok_or(Counter::UnknownSource)?;
    let len = usize::from(datagram.len);
    if len > MAX_PAYLOAD {
        return Ok(Outcome::Pass);
    }
    // SAFETY: nothing else in the ingress programs takes the scratch memory.
    let scratch = unsafe { maps::scratch() }.ok_or(Counter::Backlog)?;
    let job = &mut scratch.whole.job;
    job.envelope = Envelope { at: pump::now(), len: len as u32, ..Envelope::default() };
    if len != 0 && !packet.load(datagram.offset.into(), len, &mut job.payload) {
        return Err(Counter::BadHeader);
    }
    sum(job);
    if !datagram.checksum_holds(job.envelope.sum as u16) {
        return Err(Counter::BadChecksum);
    }

    let start = job.payload.first_chunk_mut().ok_or(Counter::BadHeader)?;
    let verdict = sender.judge(start, &mut job.envelope);
    if let Some(news) = verdict.news {
        scratch.letter.report = sender.report_on(news, datagram.source, start, &job.envelope);
        // Other news may be lost: the daemon reads the gate when T1 is due.
        if !tell(packet, datagram, news, &mut scratch.letter) && news.has_datagram() {
            return Err(Counter::DaemonBusy);
        }
    }
    if verdict.action == Action::Answer {
        sum(job);
    }
    let lane = job.envelope.call % LANE_COUNT.load().max(1);
    let outcome = match verdict.action {
        Action::None => Outcome::Done,
        _ if maps::push(lane, job) => Outcome::Queued(lane),
        _ if maps::hand_over(&scratch.whole) => {
            count(packet.hook(), Counter::Spilled, 1);
            Outcome::Done
        }
        _ => return Err(Counter::Backlog),
    };
    count(packet.hook(), verdict.counter, 1);
    if verdict.action == Action::Forward {
        health::note_voice(packet.hook(), link_of(datagram), scratch.whole.job.envelope.at);
    }
    Ok(outcome)
}

#[inline(always)]
fn tell(packet: &impl Packet, datagram: &Datagram, news: News, letter: &mut Letter) -> bool {
    let len = if news.has_datagram() { datagram.len.into() } else { 0 };
    (len == 0 || packet.load(datagram.offset.into(), len, &mut letter.datagram))
        && maps::post(letter, len)
}

/// Sums a job's payload into its envelope.
#[inline(always)]
fn sum(job: &mut Job) {
    /// The most that `bpf_csum_diff` takes at once before Linux 6.13.
    const STEP: usize = 512;

    let len = opaque(job.envelope.len as usize);
    if len > MAX_PAYLOAD {
        return;
    }
    // The helper takes whole words.
    job.payload[len..len + 4].fill(0);
    let padded = (len + 3) & !3;
    let mut total = 0;
    for start in [0, STEP, 2 * STEP] {
        let Some(size) =
            bounded(padded.saturating_sub(start).min(STEP), STEP.min(MAX_PAYLOAD - start))
        else {
            break;
        };
        let words = job.payload[start..].as_mut_ptr().cast();
        // SAFETY: the helper reads `size` bytes from `start` on, which the payload has.
        total += u64::from(unsafe { bpf_csum_diff(ptr::null_mut(), 0, words, size, 0) } as u32);
    }
    job.envelope.sum = checksum::fold(total).into();
}
