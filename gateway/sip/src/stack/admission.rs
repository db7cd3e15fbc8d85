//! Which requests are served under load.
//!
//! Each class has an allowance of its own, so strangers cannot use up the core's, new calls cannot
//! keep running ones from ending, and nothing ordinary can keep an emergency out.

use std::time::{Duration, Instant};

use crate::Message;
use crate::body::Content;

/// How far ahead of its rate a class may be.
const BURST: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy)]
enum Class {
    New,
    InDialog,
    Urgent,
}

#[derive(Debug)]
pub struct Admission {
    interval: Duration,
    /// When each class's allowance is next whole; strangers' first, and then the trusted.
    due: [[Instant; 3]; 2],
}

impl Admission {
    pub fn new(max_rate: u32) -> Self {
        Self { interval: BURST / max_rate.max(1), due: [[Instant::now(); 3]; 2] }
    }

    /// `room` is the share of the queue toward the agent that is free.
    pub fn admits(&mut self, request: &Message, is_trusted: bool, room: f32, now: Instant) -> bool {
        let (class, interval, needed) = match (request.tag("To"), is_trusted) {
            (Some(_), true) => (Class::InDialog, self.interval / 4, 0.25),
            (Some(_), false) => (Class::InDialog, self.interval, 0.5),
            (None, true) => (Class::New, self.interval, 0.5),
            (None, false) => (Class::New, self.interval, 0.75),
        };
        let due = &mut self.due[usize::from(is_trusted)];
        let mut take = |class: Class, interval| {
            let next = due[class as usize].max(now) + interval;
            (next <= now + BURST).then(|| due[class as usize] = next).is_some()
        };
        (room > needed && take(class, interval))
            || (room > needed / 4.0 && is_urgent(request) && take(Class::Urgent, self.interval))
    }
}

fn is_urgent(request: &Message) -> bool {
    let is_high = |value: &str| {
        let (namespace, level) = value.split_once('.').unwrap_or_default();
        namespace.to_ascii_lowercase().starts_with("mcptt")
            && level.parse().is_ok_and(|own: u8| own >= 8)
    };
    let may_say_so = memchr::memmem::find(&request.body, b"-ind").is_some();
    request.list("Resource-Priority").any(is_high)
        || (may_say_so
            && Content::of(request).is_ok_and(|own| {
                own.info.flags.level(true).is_some() || own.info.flags.alert == Some(true)
            }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_class_uses_up_anothers_allowance() {
        let (mut admission, now) = (Admission::new(10), Instant::now());
        let new = Message::request("INVITE", "sip:a@b").with("To", "<sip:a@b>");
        let (bye, urgent) =
            (new.clone().tagged("1"), new.clone().with("Resource-Priority", "mcpttp.15"));
        let mut admitted = |request: &Message, is_trusted, room, now| {
            (0..100).filter(|_| admission.admits(request, is_trusted, room, now)).count()
        };
        assert_eq!(admitted(&new, false, 1.0, now), 10);
        assert_eq!(admitted(&new, true, 1.0, now), 10);
        assert_eq!(admitted(&bye, true, 1.0, now), 40);
        assert_eq!(admitted(&urgent, true, 1.0, now), 10);

        let later = now + BURST;
        assert_eq!(admitted(&new, true, 0.4, later), 0);
        assert_eq!(admitted(&urgent, true, 0.4, later), 10);
    }
}
