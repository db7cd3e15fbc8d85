//! Going on with the bursts that an earlier daemon's programs are carrying.

use floorcast_core::Time;
use floorcast_plan::tables::{NONE, Stream};

use super::Writer;
use crate::kernel::Legacy;

impl Writer {
    /// Copies what only packets change: when each burst began, and each continuous stream's numbers.
    pub fn inherit(&self, legacy: &Legacy, now: Time) {
        for (&id, entry) in &self.legs {
            let (Some(old), new) = (legacy.leg(id), self.memory.legs.at(entry.index)) else {
                continue;
            };
            if old.gate.until.get() > now.0 {
                new.gate.first.set(old.gate.first.get());
                new.gate.last.set(old.gate.last.get());
            }
            let (from, to) = (&old.stream, &new.stream);
            let talker = legacy.id_at(from.talker.get()).and_then(|id| self.legs.get(&id));
            to.talker.set(talker.map_or(NONE, |talker| talker.index));
            to.last_at.set(from.last_at.get());
            to.began.set(from.began.get());
            numbers(to).iter().zip(numbers(from)).for_each(|(to, from)| to.set(from.get()));
        }
        self.share_stream_ssrcs();
    }
}

fn numbers(stream: &Stream) -> [&floorcast_plan::Word; 7] {
    [
        &stream.ssrc,
        &stream.burst,
        &stream.first_sequence,
        &stream.sequence_offset,
        &stream.timestamp_offset,
        &stream.last_sequence,
        &stream.last_timestamp,
    ]
}
