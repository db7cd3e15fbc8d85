//! What a connection does with each message that it receives.

use std::time::Instant;

use super::{Output, Peer, Role, State, base};
use crate::dictionary::{application, avp, command, result};
use crate::{Avp, Error, Message, Reason};

impl<T> Peer<T> {
    /// Takes what was read from the transport.
    pub fn handle_bytes(&mut self, bytes: &[u8], now: Instant) {
        if self.state == State::Closed {
            return;
        }
        self.framer.push(bytes);
        while self.state != State::Closed {
            let handled = match self.framer.pop() {
                Ok(Some(frame)) => self.handle_frame(&frame, now),
                Ok(None) => break,
                Err(error) => Err(error.into()),
            };
            handled.unwrap_or_else(|reason| self.close(reason));
        }
    }

    fn handle_frame(&mut self, frame: &[u8], now: Instant) -> Result<(), Reason> {
        let decoded = Message::decode(frame);
        if let State::Greeting(_) = self.state {
            return self.handle_greeting(&decoded?, now);
        }
        let header = Message::decode_header(frame)?;
        if let Ok(message) = &decoded {
            self.report_epoch(message);
        }
        let answers_probe = header.command == command::DEVICE_WATCHDOG && !header.is_request();
        if let Some(step) = self.watchdog.handle_message(answers_probe, now) {
            self.take(step);
        }
        if !header.is_request() {
            return self.handle_answer(&header, decoded);
        }
        match decoded {
            Ok(request) => return self.handle_request(request),
            Err(error) => self.answer(header.reject(error)),
        }
        Ok(())
    }

    fn handle_greeting(&mut self, message: &Message, now: Instant) -> Result<(), Reason> {
        let responding = self.role == Role::Responder;
        if message.command != command::CAPABILITIES_EXCHANGE || message.is_request() != responding {
            return Err(Error::Command(message.command).into());
        }
        if !responding {
            let code = message.avps.get(avp::RESULT_CODE)?.u32()?;
            if !result::SUCCESSES.contains(&code) {
                return Err(Reason::Capabilities(code));
            }
        }
        let offered = base::applications(&message.avps)?;
        self.relay = offered.contains(&application::RELAY).then_some(origin_host(message)?);
        let common = self.relay.is_some() || offered.contains(&self.local.application);
        let code = if common { result::SUCCESS } else { result::NO_COMMON_APPLICATION };
        if responding {
            self.answer(message.answer(code).with(self.local.capabilities()));
        }
        if !common {
            return Err(Reason::Capabilities(code));
        }
        self.state = State::Open;
        self.report_epoch(message);
        let step = self.watchdog.start(now);
        self.take(step);
        Ok(())
    }

    fn handle_request(&mut self, request: Message) -> Result<(), Reason> {
        let success = request.answer(result::SUCCESS);
        match (request.application, request.command) {
            (0, command::CAPABILITIES_EXCHANGE) => {
                self.answer(success.with(self.local.capabilities()));
            }
            (0, command::DEVICE_WATCHDOG) => self.answer(success.with(self.local.state())),
            (0, command::DISCONNECT_PEER) => {
                self.answer(success);
                return Err(Reason::Disconnected(request.avps.get(avp::DISCONNECT_CAUSE)?.u32()?));
            }
            (0, other) => self.answer(request.reject(Error::Command(other))),
            (ours, _) if ours == self.local.application => {
                self.outputs.push_back(Output::Request(request));
            }
            _ => self.answer(request.answer(result::APPLICATION_UNSUPPORTED)),
        }
        Ok(())
    }

    /// An answer that nobody waits for is dropped (section 6.2.1).
    fn handle_answer(
        &mut self,
        header: &Message,
        decoded: Result<Message, Error>,
    ) -> Result<(), Reason> {
        if header.command == command::DISCONNECT_PEER && matches!(self.state, State::Leaving(_)) {
            return Err(Reason::Shutdown);
        }
        let next = self.first_identifier.wrapping_add(self.sent as u32);
        let count = self.sent.checked_sub(next.wrapping_sub(header.hop_by_hop).into());
        if let Some(pending) = count.and_then(|count| self.pending.remove(&count)) {
            let fits = pending.command == header.command;
            let answer = if fits { decoded } else { Err(Error::Command(header.command)) };
            self.outputs.push_back(Output::Answer(pending.token, answer.map_err(Into::into)));
        }
        Ok(())
    }

    /// A relay holds none of our state, so its restarts mean nothing.
    fn report_epoch(&mut self, message: &Message) {
        let read = |code| message.avps.optional(code, Avp::u32).ok().flatten();
        // An Origin-State-Id of 0 asks that nothing be inferred (section 8.16).
        let state = read(avp::ORIGIN_STATE_ID).filter(|&state| state != 0);
        let marks = [state, read(avp::RESTART_COUNTER)];
        if marks != [None, None]
            && let Ok(host) = origin_host(message)
            && self.relay.as_ref() != Some(&host)
        {
            self.outputs.push_back(Output::Epoch { host, marks });
        }
    }
}

fn origin_host(message: &Message) -> Result<String, Error> {
    Ok(message.avps.get(avp::ORIGIN_HOST)?.text()?.to_ascii_lowercase())
}
