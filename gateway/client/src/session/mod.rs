//! Driving the participant from the keyboard, the network and the clock.

mod dialled;
mod inputs;
mod membership;
mod protection;
mod recorder;
mod terminal;

use std::hash::{BuildHasher, RandomState};
use std::io::{IsTerminal, Write};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::ensure;
use floorcast_wire::floor::{self, Indicator};

use self::dialled::{Dialled, News};
use self::inputs::Input;
use self::membership::{Channels, Membership};
use self::protection::Protection;
use self::recorder::Recorder;
use crate::Options;
use crate::participant::{Output, Participant, State};
use crate::voice::{self, Voice};

/// Voice travels apart from signalling, so a talker that left at once could cut its own last words.
const LINGER: Duration = Duration::from_millis(200);

enum Signalling {
    Api(Membership),
    Sip(Box<Dialled>),
}

struct Session {
    signalling: Signalling,
    channels: Channels,
    participant: Participant,
    protection: Option<Protection>,
    recorder: Recorder,
    voice: Voice,
    /// When the burst began, and the next packet of it.
    playing: Option<(Instant, usize)>,
    started: Instant,
    sent: usize,
}

/// Joins the call and takes part until told to leave.
pub fn run(options: &Options) -> anyhow::Result<()> {
    let ssrc = RandomState::new().hash_one(&options.user) as u32;
    let (voice, notes) = match &options.talk {
        Some(path) => voice::load_with_notes(path, ssrc)?,
        None => (voice::tune(ssrc), Vec::new()),
    };
    notes.iter().for_each(|note| _ = writeln!(std::io::stderr(), "floorcast: --talk: {note}"));
    Recorder::check(&options.save)?;
    let protection = options.floor_key.as_ref().map(|path| Protection::load(path, ssrc));
    let protection = protection.transpose()?;
    let (queue, inputs) = mpsc::sync_channel(1024);
    let (signalling, channels) = match &options.sip {
        Some(server) => {
            let payload_type =
                voice.first().and_then(|(_, packet)| packet.get(1)).map_or(0, |own| own & 0x7f);
            let (dialled, channels) = Dialled::start(options, server, payload_type, queue.clone())?;
            (Signalling::Sip(Box::new(dialled)), channels)
        }
        None => Membership::join(options, protection.as_ref().map(|own| &own.key))
            .map(|(leg, channels)| (Signalling::Api(leg), channels))?,
    };
    inputs::listen(&channels, queue)?;
    let indicator = if options.emergency { Indicator::EMERGENCY } else { Indicator::NORMAL };
    let mut session = Session {
        recorder: Recorder::create(&options.save)?,
        signalling,
        channels,
        participant: Participant::new(ssrc, options.priority, indicator),
        protection,
        voice,
        playing: None,
        started: Instant::now(),
        sent: 0,
    };
    let outcome = session.take_part(options, &inputs);
    let summary =
        format!("left: sent {} packets, heard {}", session.sent, session.recorder.summary());
    session.show(&summary);
    session.recorder.finish()?;
    outcome
}

impl Session {
    fn take_part(&mut self, options: &Options, inputs: &Receiver<Input>) -> anyhow::Result<()> {
        let user = match &self.signalling {
            Signalling::Api(leg) => leg.user.clone(),
            Signalling::Sip(dialled) => dialled.user(),
        };
        let joined = format!("joined {} as {user}", options.call);
        self.show(if options.wait { "waiting for a call" } else { &joined });
        if std::io::stdin().is_terminal() {
            self.show("Enter: talk or release. q and Enter: leave.");
        }
        let mut press_at =
            options.press_after.filter(|_| !options.wait).map(|delay| self.started + delay);
        let mut leave_at = options.leave_after.map(|delay| self.started + delay);
        loop {
            let next_packet = self.playing.map(|(began, next)| began + self.voice[next].0);
            let renew_at = self.dialled().map(|dialled| dialled.renew_at);
            let deadline =
                [press_at, leave_at, renew_at, next_packet, self.participant.next_deadline()]
                    .into_iter()
                    .flatten()
                    .min();
            let wait =
                deadline.map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()));
            let input = inputs.recv_timeout(wait).ok();
            let now = Instant::now();
            match input {
                Some(Input::Leave) => return Ok(()),
                Some(Input::Key) if self.participant.state() == State::Listening => {
                    self.participant.press(now)
                }
                Some(Input::Key) => self.participant.release(now),
                Some(Input::Sip(request)) => match self.handle_sip(&request) {
                    News::Nothing => {}
                    News::Line(line) => self.show(&line),
                    News::Answered => {
                        self.show(&joined);
                        press_at = options.press_after.map(|delay| now + delay);
                    }
                    News::Ended(why) => {
                        self.show(&format!("the call has ended: {why}"));
                        return Ok(());
                    }
                },
                Some(Input::Accepted(response)) => {
                    self.dialled().into_iter().for_each(|dialled| dialled.acknowledge(&response));
                }
                Some(Input::Voice(datagram))
                    if Some(datagram.from) == self.channels.media.gateway =>
                {
                    self.recorder.voice(&datagram)?;
                }
                Some(Input::Floor(datagram))
                    if Some(datagram.from) == self.channels.floor.gateway =>
                {
                    self.recorder.floor(&datagram)?;
                    let opened = match &mut self.protection {
                        Some(protection) => protection.accept(&datagram.payload),
                        None => Some(datagram.payload),
                    };
                    (opened.iter().flat_map(|opened| floor::messages(opened)))
                        .flatten()
                        .for_each(|message| self.participant.handle_message(&message, now));
                }
                Some(Input::Voice(_) | Input::Floor(_)) | None => {}
            }
            self.dialled().filter(|own| own.renew_at <= now).map_or(Ok(()), Dialled::register)?;
            if press_at.take_if(|due| *due <= now).is_some() {
                self.participant.press(now);
            }
            self.participant.handle_timeout(now);
            self.play(now)?;
            self.flush()?;

            let has_pressed = options.press_after.is_some()
                && press_at.is_none()
                && self.channels.media.gateway.is_some();
            if leave_at.is_some_and(|due| due <= now) {
                return Ok(());
            } else if has_pressed
                && leave_at.is_none()
                && self.participant.state() == State::Listening
            {
                ensure!(self.sent > 0, "the floor was not granted");
                leave_at = Some(now + LINGER);
            }
        }
    }

    fn dialled(&mut self) -> Option<&mut Dialled> {
        if let Signalling::Sip(dialled) = &mut self.signalling { Some(dialled) } else { None }
    }

    fn handle_sip(&mut self, request: &floorcast_sip::Incoming) -> News {
        match &mut self.signalling {
            Signalling::Sip(dialled) => dialled.handle_request(request, &mut self.channels),
            Signalling::Api(_) => News::Nothing,
        }
    }

    /// Sends the packets that are due, and releases after the last.
    fn play(&mut self, now: Instant) -> anyhow::Result<()> {
        if self.participant.state() != State::Talking {
            self.stop_playing();
            return Ok(());
        }
        let (began, next) = self.playing.get_or_insert((now, 0));
        for (_, packet) in self.voice[*next..].iter().take_while(|(time, _)| *began + *time <= now)
        {
            self.channels.media.send(packet)?;
            *next += 1;
            self.sent += 1;
        }
        if *next == self.voice.len() {
            self.stop_playing();
            self.participant.release(now);
        }
        Ok(())
    }

    fn stop_playing(&mut self) {
        if let Some((_, sent)) = self.playing.take() {
            voice::resume_after(&mut self.voice, sent);
        }
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        while let Some(output) = self.participant.poll_output() {
            match output {
                Output::Send(message) => self.channels.floor.send(&match &mut self.protection {
                    Some(protection) => protection.protect(&message.encode())?,
                    None => message.encode(),
                })?,
                Output::Show(line) => self.show(&line),
            }
        }
        Ok(())
    }

    fn show(&self, line: &str) {
        let line = floorcast_core::invisible::escape(line);
        _ = writeln!(std::io::stdout(), "{:7.2}s  {line}", self.started.elapsed().as_secs_f32());
    }
}
