//! Noticing that a server has lost its state.

use std::collections::VecDeque;

/// A realm may have several servers behind one relay. The longest unheard is forgotten first.
const MOST_SERVERS: usize = 32;

/// Each server's last Origin-State-Id and Restart-Counter.
#[derive(Debug, Default)]
pub struct Restarts(VecDeque<(String, [Option<u32>; 2])>);

impl Restarts {
    /// Whether these values show a restart that has not been reported yet.
    pub fn observe(&mut self, host: String, marks: [Option<u32>; 2]) -> bool {
        let place = self.0.iter().position(|(known, _)| *known == host);
        let old = place.and_then(|place| self.0.remove(place)).map_or([None; 2], |(_, old)| old);
        let restarted = old.iter().zip(marks).any(|(old, new)| old.zip(new).is_some_and(differ));
        // The two values come in different messages. Keeping the stale one would report the same
        // restart again.
        let kept = if restarted { marks } else { [marks[0].or(old[0]), marks[1].or(old[1])] };
        self.0.push_front((host, kept));
        self.0.truncate(MOST_SERVERS);
        restarted
    }
}

fn differ((old, new): (u32, u32)) -> bool {
    old != new
}
