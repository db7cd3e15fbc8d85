//! The mixer's loop: it runs each call's session, and gives the plan what comes of it.
//!
//! This thread alone writes `Call::mixed_until` and `Row::apart`, so a listener changes between a
//! talker's packets, the shared mix and its own mix between two frames.

use std::collections::{BTreeMap, HashMap};
use std::sync::PoisonError;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use floorcast_core::Time;
use floorcast_plan::job::Envelope;
use floorcast_plan::tables::SEATS;

use super::session::Session;
use super::{CAPACITY, Desk, Item, Score, count_drop};
use crate::fast_path::Injector;
use crate::now;
use crate::socket::Sender;

/// If the mixer stalls or dies, listeners get the first talker's own packets again after this.
const LEASE: Duration = Duration::from_millis(500);

struct Booth {
    session: Session,
    /// The seats that are marked as getting mixes of their own.
    apart: Vec<u32>,
}

pub struct Studio {
    sender: Sender,
    fast: Option<Box<dyn Injector>>,
    /// By their calls' tags.
    booths: HashMap<u32, Booth>,
    /// Calls that wait for room under the limit.
    waiting: BTreeMap<u32, Score>,
    /// The cost of all booths.
    mixes: usize,
    due: Option<Time>,
}

impl Studio {
    pub fn new(sender: Sender, fast: Option<Box<dyn Injector>>) -> Self {
        Self { sender, fast, booths: HashMap::new(), waiting: BTreeMap::new(), mixes: 0, due: None }
    }

    pub fn run(mut self, items: &Receiver<Item>, desk: &Desk) {
        while !desk.is_closed.load(Ordering::SeqCst) {
            let first = match self.due {
                Some(due) => items.recv_timeout(due.since(now())).ok(),
                None => items.recv().ok(),
            };
            let batch: Vec<_> = first.into_iter().chain(items.try_iter().take(CAPACITY)).collect();
            let most = desk.most_mixes.load(Ordering::Relaxed);
            let scores =
                std::mem::take(&mut *desk.scores.lock().unwrap_or_else(PoisonError::into_inner));
            scores.into_iter().for_each(|(tag, score)| self.follow(tag, score, most));
            batch
                .into_iter()
                .flatten()
                .for_each(|(envelope, packet)| self.push(&envelope, &packet));
            if self.due.is_some_and(|due| due <= now()) {
                self.tick(most);
            }
        }
        self.booths.keys().copied().collect::<Vec<_>>().into_iter().for_each(|tag| self.close(tag));
    }

    /// A call that would take the gateway over its limit is not mixed until there is room.
    fn follow(&mut self, tag: u32, score: Option<Score>, most: usize) {
        self.waiting.remove(&tag);
        let Some(score) = score else { return self.close(tag) };
        let session = self.booths.get(&tag).map(|booth| &booth.session);
        let others = self.mixes - session.map_or(0, |session| session.score.cost());
        let next =
            session.map_or((score.clone(), Vec::new()), |own| own.with_stopped(score.clone()));
        let cost = next.0.cost();
        if cost == 0 || others + cost > most {
            self.close(tag);
            self.waiting.extend((score.cost() != 0).then_some((tag, score)));
            return;
        }
        let fresh = || Booth { session: Session::new(score, now()), apart: Vec::new() };
        let booth = self.booths.entry(tag).or_insert_with(fresh);
        booth.session.follow(next, now());
        booth.publish(&self.sender, tag);
        self.due = self.due.into_iter().chain(booth.session.deadline()).min();
        self.set_mixes(others + cost);
    }

    fn push(&mut self, envelope: &Envelope, packet: &[u8]) {
        let Some(booth) = self.booths.get_mut(&envelope.tag) else {
            let is_waiting = self.waiting.contains_key(&envelope.tag);
            return count_drop(if is_waiting { "max_mixes" } else { "not_mixed" });
        };
        booth.session.push(envelope, packet, now()).unwrap_or_else(count_drop);
        booth.publish(&self.sender, envelope.tag);
        self.due = self.due.into_iter().chain(booth.session.deadline()).min();
    }

    fn tick(&mut self, most: usize) {
        let (mut finished, mut mixes) = (Vec::new(), self.mixes);
        for (&tag, booth) in &mut self.booths {
            let now = now();
            if booth.session.deadline().is_none_or(|due| due > now) {
                continue;
            }
            let cost = booth.session.score.cost();
            if booth.session.prune(now) {
                mixes = mixes - cost + booth.session.score.cost();
                finished.extend((booth.session.score.cost() == 0).then_some(tag));
            }
            booth.publish(&self.sender, tag);
            for (envelope, packet) in booth.session.poll(now) {
                self.sender.taps.show_sent(&self.sender.memory, &envelope, &packet);
                if !self.fast.as_mut().is_some_and(|fast| fast.inject(&envelope, &packet)) {
                    self.sender.deliver(&envelope, &packet);
                }
            }
        }
        self.set_mixes(mixes);
        finished.into_iter().for_each(|tag| self.close(tag));
        while let Some((tag, score)) = self.next_to_fit(most) {
            self.follow(tag, Some(score), most);
        }
        self.due = self.booths.values().filter_map(|booth| booth.session.deadline()).min();
    }

    fn next_to_fit(&mut self, most: usize) -> Option<(u32, Score)> {
        let room = most.checked_sub(self.mixes).filter(|&room| room > 0)?;
        self.waiting.extract_if(.., |_, score| score.cost() <= room).next()
    }

    fn close(&mut self, tag: u32) {
        if let Some(mut booth) = self.booths.remove(&tag) {
            self.set_mixes(self.mixes - booth.session.score.cost());
            booth.session.score.talkers.clear();
            booth.publish(&self.sender, tag);
            // Another call may be waiting for the room.
            self.due = Some(now());
        }
    }

    fn set_mixes(&mut self, mixes: usize) {
        if std::mem::replace(&mut self.mixes, mixes) != mixes {
            metrics::gauge!("floorcast_mixes").set(mixes as f64);
        }
    }
}

impl Booth {
    /// Writes who is to get what into the plan.
    fn publish(&mut self, Sender { memory, .. }: &Sender, tag: u32) {
        let score = &self.session.score;
        let legs = score.talkers.iter().map(|talker| (talker.id, memory.legs.at(talker.index)));
        let present = legs.filter(|(id, leg)| leg.id.get() == id.0);
        let apart: Vec<u32> = present.map(|(_, leg)| leg.seat.get()).collect();
        for seat in self.apart.iter().chain(&apart) {
            let (mask, place) = (&memory.rows.at(seat / SEATS as u32).apart, seat % SEATS as u32);
            mask.set(mask.get() & !(1 << place) | u64::from(apart.contains(seat)) << place);
        }
        self.apart = apart;
        let call = memory.calls.at(score.call);
        if call.tag.get() == tag {
            call.mixed_until.set(if score.is_crowded() { (now() + LEASE).0 } else { 0 });
        }
    }
}
