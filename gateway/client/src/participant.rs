//! The client's side of floor control (TS 24.380, 6.2.4), with no I/O and no clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use floorcast_wire::floor::{
    CancelPurpose, DenyCause, Field, Indicator, Kind, Message, QueuePosition, RevokeCause, Source,
};

/// T100 and T101.
const REPEAT_AFTER: Duration = Duration::from_secs(1);
/// C100 and C101. A request that pre-empts is answered only after T3, which is 3 s by default.
const SENDS: u32 = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Listening,
    Requesting,
    Queued,
    Talking,
    Releasing,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Send(Message),
    /// A line for the user.
    Show(String),
}

#[derive(Debug)]
pub struct Participant {
    request: Message,
    state: State,
    /// When the message of this state is next sent, and how often it has been.
    repeat: Option<(Instant, u32)>,
    /// Keeps repeated messages from being shown again.
    last_shown: String,
    outputs: VecDeque<Output>,
}

impl Participant {
    pub fn new(ssrc: u32, priority: u8, indicator: Indicator) -> Self {
        let request = Message::new(Kind::Request, ssrc)
            .with(Field::Priority(priority))
            .with(Field::Indicator(indicator));
        Self {
            request,
            state: State::Listening,
            repeat: None,
            last_shown: String::new(),
            outputs: VecDeque::new(),
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn press(&mut self, now: Instant) {
        if matches!(self.state, State::Listening | State::Releasing) {
            self.show("asking for the floor".into());
            self.begin(State::Requesting, now);
        }
    }

    pub fn release(&mut self, now: Instant) {
        if matches!(self.state, State::Requesting | State::Queued | State::Talking) {
            self.show("released".into());
            self.begin(State::Releasing, now);
        }
    }

    pub fn handle_message(&mut self, message: &Message, now: Instant) {
        self.outputs.extend(
            message.acknowledgement(self.request.ssrc, Source::PARTICIPANT).map(Output::Send),
        );
        let cause = message.cause().unwrap_or(255);
        let has = |bit| message.indicator().is_some_and(|bits| bits.contains(bit));
        let is_dual = has(Indicator::DUAL_FLOOR);
        match (message.kind, self.state) {
            // Also while listening: a dispatcher may ask on our behalf.
            (
                Kind::Granted,
                State::Listening | State::Requesting | State::Queued | State::Talking,
            ) => {
                self.settle(State::Talking);
                self.show(format!(
                    "you have the floor, for up to {} s",
                    message.duration().unwrap_or(0)
                ));
            }
            (Kind::Deny, State::Requesting | State::Queued) => {
                self.settle(State::Listening);
                self.show(format!("denied: {}", DenyCause(cause).meaning()));
            }
            (Kind::Revoke, _) => {
                self.show(format!("revoked: {}", RevokeCause(cause).meaning()));
                self.begin(State::Releasing, now);
            }
            (Kind::QueuePositionInfo, State::Requesting | State::Queued) => {
                match message.queue_position() {
                    Some(QueuePosition::NOT_QUEUED) | None => self.settle(State::Listening),
                    Some(position) => {
                        self.settle(State::Queued);
                        self.show(format!("queued, at place {position}"));
                    }
                }
            }
            (Kind::QueuedRequests, _)
                if message.cancel_purpose() == Some(CancelPurpose::NOTIFICATION) =>
            {
                self.show("your request was cancelled".into());
            }
            (Kind::ReleaseMultiTalker, _) => {
                self.show(format!(
                    "stopped: {}",
                    message.user_id().unwrap_or("someone").escape_debug()
                ));
            }
            (Kind::Idle, _) if is_dual => {}
            (Kind::Idle, _) => self.note_floor("the floor is free".into(), true),
            (Kind::Taken, _) => {
                let one = [message.granted_party().unwrap_or("someone").to_owned()];
                let talkers = message.granted_users().unwrap_or(&one).join(", ");
                let is_shared = is_dual || has(Indicator::MULTI_TALKER);
                self.note_floor(format!("talking: {}", talkers.escape_debug()), !is_shared);
            }
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        match self.repeat.filter(|&(due, _)| due <= now) {
            Some((_, SENDS..)) => {
                self.settle(State::Listening);
                self.show("no answer from the gateway".into());
            }
            Some((_, sent)) => self.send(sent, now),
            None => {}
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.repeat.map(|(due, _)| due)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn note_floor(&mut self, news: String, excludes_us: bool) {
        if self.state == State::Releasing || (self.state == State::Talking && excludes_us) {
            self.settle(State::Listening);
        }
        self.show(news);
    }

    fn begin(&mut self, state: State, now: Instant) {
        self.state = state;
        self.send(0, now);
    }

    fn send(&mut self, sent: u32, now: Instant) {
        let is_request = self.state == State::Requesting;
        let message = if is_request {
            self.request.clone()
        } else {
            Message::new(Kind::Release, self.request.ssrc)
        };
        self.outputs.push_back(Output::Send(message));
        self.repeat = Some((now + REPEAT_AFTER, sent + 1));
    }

    fn settle(&mut self, state: State) {
        (self.state, self.repeat) = (state, None);
    }

    fn show(&mut self, line: String) {
        if line != self.last_shown {
            self.last_shown.clone_from(&line);
            self.outputs.push_back(Output::Show(line));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(participant: &mut Participant) -> Vec<Kind> {
        let outputs = std::iter::from_fn(|| participant.poll_output());
        outputs
            .filter_map(
                |output| if let Output::Send(message) = output { Some(message.kind) } else { None },
            )
            .collect()
    }

    #[test]
    fn an_unanswered_request_is_repeated_and_given_up() {
        let mut participant = Participant::new(1, 0, Indicator::NORMAL);
        participant.press(Instant::now());
        while let Some(due) = participant.next_deadline() {
            participant.handle_timeout(due);
        }
        assert_eq!(sent(&mut participant), [Kind::Request; SENDS as usize]);
        assert_eq!(participant.state(), State::Listening);
    }

    #[test]
    fn a_grant_is_acknowledged_and_a_revoke_is_obeyed() {
        let (mut participant, now) = (Participant::new(1, 0, Indicator::NORMAL), Instant::now());
        participant.press(now);
        participant.handle_message(&Message::new(Kind::Granted, 2).wanting_ack(true), now);
        assert_eq!(participant.state(), State::Talking);
        participant.handle_message(&Message::new(Kind::Revoke, 2), now);
        participant.handle_message(&Message::new(Kind::Taken, 2), now);
        assert_eq!(sent(&mut participant), [Kind::Request, Kind::Ack, Kind::Release]);
        assert_eq!((participant.state(), participant.next_deadline()), (State::Listening, None));
    }
}
