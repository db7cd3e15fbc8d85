//! Times the arbiter's turns. A Floor Request that arrives during one waits for its end.

use std::time::Duration;

use floorcast_core::Time;

use super::deferred::defer;
use super::histogram::record_turn;

/// A turn that takes longer is logged.
const LONG: Duration = Duration::from_millis(20);
/// One that uses up all the access time of TS 22.179, 6.15, is a warning.
const ACCESS_LIMIT: Duration = Duration::from_millis(300);

/// One pass of the arbiter's loop, as a series of named steps.
#[derive(Debug)]
pub struct Turn {
    pub began: Time,
    last: Time,
    slowest: (Duration, &'static str),
}

impl Turn {
    pub fn begin(now: Time) -> Self {
        Self { began: now, last: now, slowest: Default::default() }
    }

    /// The time since the previous step went on `work`: a few words, or a closure's type name.
    pub fn step(&mut self, work: &'static str, now: Time) {
        self.slowest = self.slowest.max((now.since(self.last), work));
        self.last = now;
    }

    /// Ends the turn at its last step.
    pub fn end(self) {
        let time = self.last.since(self.began);
        record_turn(time);
        if time <= LONG {
            return;
        }
        let [turn_ms, work_ms] = [time, self.slowest.0].map(|own| own.as_millis() as u64);
        let work = function_of(self.slowest.1);
        defer(move || {
            if time > ACCESS_LIMIT {
                tracing::warn!(turn_ms, work, work_ms, "long turn of the arbiter");
            } else {
                tracing::info!(turn_ms, work, work_ms, "long turn of the arbiter");
            }
        });
    }
}

/// The function that a closure is written in. A wrapper has the closure that it wraps among its
/// type parameters, so the first that is named counts.
fn function_of(type_name: &str) -> &str {
    let head = type_name.split("::{{closure}}").next().unwrap_or(type_name);
    let path = head.rsplit("floorcast::").next().unwrap_or(head);
    path.split('<').next().unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_is_named_for_its_slowest_step() {
        let at = |ms| Time::default() + Duration::from_millis(ms);
        let mut turn = Turn::begin(at(100));
        turn.step("floor messages", at(103));
        turn.step("timers and signalling", at(110));
        turn.step("events", at(116));
        assert_eq!(turn.slowest, (Duration::from_millis(7), "timers and signalling"));
    }

    #[test]
    fn a_command_goes_by_the_function_that_gave_it() {
        fn wrap(command: impl Fn()) -> impl Fn() -> bool {
            move || {
                command();
                true
            }
        }
        let this_test = "telemetry::turn::tests::a_command_goes_by_the_function_that_gave_it";
        assert_eq!(function_of(std::any::type_name_of_val(&|| ())), this_test);
        assert_eq!(function_of(std::any::type_name_of_val(&wrap(|| ()))), this_test);
        assert_eq!(function_of("floor messages"), "floor messages");
    }
}
