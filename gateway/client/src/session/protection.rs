//! Floor control under SRTCP.

use std::path::Path;

use anyhow::Context;
use floorcast_core::protection::FloorKey;
use floorcast_srtcp::{INDEX_LIMIT, Receiver, Sender};

/// The gateway has a new SSRC each time that it starts.
const MOST_SOURCES: usize = 1024;
const LARGEST_FILE: u64 = 64 * floorcast_file::KIB;

pub struct Protection {
    pub key: FloorKey,
    ssrc: u32,
    sender: Sender,
    receiver: Receiver,
}

impl Protection {
    /// Nothing is kept between runs, so `ssrc` must be random: it keeps their nonces apart.
    pub fn load(path: &Path, ssrc: u32) -> anyhow::Result<Self> {
        let text = floorcast_file::text::read(path, LARGEST_FILE).map_err(anyhow::Error::msg)?;
        let key: FloorKey =
            serde_json::from_str(&text).with_context(|| format!("no key in {}", path.display()))?;
        let sender = Sender::new(key.peer(), 0, INDEX_LIMIT);
        Ok(Self { ssrc, sender, receiver: Receiver::new(key.own(), MOST_SOURCES), key })
    }

    pub fn protect(&mut self, datagram: &[u8]) -> anyhow::Result<Vec<u8>> {
        Ok(self.sender.protect(datagram)?)
    }

    /// `None` for what is clear, altered, replayed or our own.
    pub fn accept(&mut self, packet: &[u8]) -> Option<Vec<u8>> {
        let is_ours = packet.get(4..8)? == self.ssrc.to_be_bytes();
        if is_ours { None } else { self.receiver.unprotect(packet).ok() }
    }
}
