//! A member that has a key.

use std::ops::Deref;

use anyhow::{Context, Result, ensure};
use floorcast_rig::{Gateway, Member, eventually};
use floorcast_srtcp::{INDEX_LIMIT, MasterKey, Mki, Receiver, Sender};
use floorcast_wire::floor::{self, Kind, Message};
use serde_json::{Value, json};

use crate::Outcome;
use crate::bed::Bed;

pub fn key(number: u8) -> MasterKey {
    let mki = Mki::new(&[0x20, 0, 0, number]).unwrap();
    MasterKey { key: [0xa0 + number; 16], salt: [0x5a; 12], mki }
}

/// Waits for a count under `protection` in the status to have a value.
pub fn counts(gateway: &Gateway, counter: &str, expected: u64) -> Outcome {
    let tally = || anyhow::Ok(gateway.get("/v1/status")?["protection"].take());
    let is_there = |tally: Value| tally.pointer(&format!("/{counter}")) == Some(&json!(expected));
    eventually(&format!("{counter} is {expected}"), || Ok(is_there(tally()?).then_some(())))
        .with_context(|| tally().unwrap_or_default())
}

pub struct Holder {
    pub member: Member,
    pub sender: Sender,
    pub receiver: Receiver,
    /// Every packet that it has been sent, as it came.
    pub received: Vec<Vec<u8>>,
}

impl Deref for Holder {
    type Target = Member;

    fn deref(&self) -> &Member {
        &self.member
    }
}

impl Holder {
    pub fn new(member: Member, own: &MasterKey, gateways: &MasterKey) -> Self {
        let (sender, receiver) = (Sender::new(own, 0, INDEX_LIMIT), Receiver::new(gateways, 16));
        Self { member, sender, receiver, received: Vec::new() }
    }

    /// Joins call `c`, and reads the notice that greets it.
    pub fn join(bed: &Bed, name: &str, key: &MasterKey, mut settings: Value) -> Result<Self> {
        settings["floor_key"] = json!(key);
        let mut holder = Self::new(bed.join_with(name, settings)?, key, key);
        holder.next().map(|_| holder)
    }

    pub fn protect(&mut self, kind: Kind) -> Result<Vec<u8>> {
        let ssrc = self.floor.local_addr()?.port().into();
        Ok(self.sender.protect(&Message::new(kind, ssrc).encode())?)
    }

    pub fn transmit(&self, packet: &[u8]) -> Outcome {
        Ok(self.floor.send_to(packet, self.gateway_floor).map(drop)?)
    }

    /// Sends a message, and returns the packet.
    pub fn tell(&mut self, kind: Kind) -> Result<Vec<u8>> {
        let packet = self.protect(kind)?;
        self.transmit(&packet).map(|()| packet)
    }

    pub fn receive(&mut self) -> Result<Vec<u8>> {
        let mut buffer = [0; 2000];
        let len = self.floor.recv(&mut buffer).with_context(|| format!("{} waits", self.path))?;
        self.received.push(buffer[..len].to_vec());
        Ok(buffer[..len].to_vec())
    }

    /// The next datagram, which must be protected.
    pub fn open(&mut self) -> Result<Vec<u8>> {
        let packet = self.receive()?;
        self.receiver.unprotect(&packet).with_context(|| format!("{} got {packet:02x?}", self.path))
    }

    pub fn next(&mut self) -> Result<Message> {
        Ok(floor::messages(&self.open()?).next().context("not a floor message")??)
    }

    /// Whether each packet so far had a higher index than the one before. The MKI has four octets.
    pub fn indices_rise(&self) -> bool {
        self.received.iter().map(|own| &own[own.len() - 8..]).is_sorted_by(|one, next| one < next)
    }

    /// Checks that the next messages are exactly these.
    pub fn gets(&mut self, kinds: &[Kind]) -> Outcome {
        for &kind in kinds {
            let message = self.next()?;
            ensure!(message.kind == kind, "{} expected {kind:?}: {message:?}", self.path);
        }
        Ok(())
    }

    /// Sends a message and waits for its answer, before which only notices may come.
    pub fn ask(&mut self, kind: Kind, answer: Kind) -> Result<Vec<u8>> {
        let packet = self.tell(kind)?;
        loop {
            match self.next()?.kind {
                kind if kind == answer => return Ok(packet),
                Kind::Idle | Kind::Taken => {}
                other => anyhow::bail!("{} expected {answer:?} and got {other:?}", self.path),
            }
        }
    }
}
