//! Recordings and the call log.
//!
//! The arbiter and the taps only put things in a queue. A thread sorts them into bursts, in
//! memory, and two more write those to the disk. Each queue is bounded, and nobody waits for room.

mod archive;
mod call_log;
mod entry;
mod files;
mod loss;
mod sorter;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use floorcast_core::event::{Event, Happening};
use floorcast_core::exchange::AlarmChange;
use floorcast_core::{Clock, Stamp, Time};
use floorcast_dataplane::{Tapped, now};

pub use self::archive::Archive;
use self::call_log::CallLog;
use self::entry::Line;
pub use self::entry::{Recording, RecordingId};
pub use self::files::{pcap_header, pcap_record};
pub use self::loss::Loss;
use self::sorter::{Done, Note, Sorter, Take};
use crate::config;
use crate::node::Board;
use crate::startup::clock;

/// The most packets that wait to be sorted, and the room beyond that for events.
const MOST_PACKETS: usize = 16_384;
const MOST_NOTES: usize = 16_384;
/// The most lines, and the most recordings, that wait for the disk.
const MOST_UNWRITTEN: usize = 8192;
/// The most voice in those recordings.
const MOST_UNWRITTEN_BYTES: usize = 128 << 20;
const SWEEP: Duration = Duration::from_millis(100);
/// How long a stopping daemon waits for the disk.
const FAREWELL: Duration = Duration::from_secs(3);
/// Where legs wait between calls; it is nobody's call.
const LOBBY: &str = "sip:lobby";

enum Input {
    Packet(Box<Tapped>),
    Note(Box<Note>),
    Alarm(Box<AlarmChange>),
    /// Ends all that is open. The sender is dropped when that has been written.
    Finish(SyncSender<()>),
}

enum Job<T> {
    Write(T),
    Finish(#[expect(dead_code, reason = "dropping it is the answer")] SyncSender<()>),
}

#[derive(Debug, Clone)]
pub struct Recorder {
    pub archive: Archive,
    /// None if nothing is written anywhere.
    inputs: Option<SyncSender<Input>>,
    packets: Arc<AtomicUsize>,
}

impl Recorder {
    pub fn start(settings: &config::Recording) -> std::io::Result<Self> {
        metrics::describe_counter!("floorcast_recordings_total", "Recordings written.");
        Loss::register();
        let (archive, packets) = (Archive::new(settings), Arc::<AtomicUsize>::default());
        if settings.dir.is_none() && settings.call_log.is_none() {
            return Ok(Self { archive, inputs: None, packets });
        }
        let (inputs, inbox) = mpsc::sync_channel(MOST_PACKETS + MOST_NOTES);
        let ((lines, for_log), (takes, for_archive)) =
            (mpsc::sync_channel(MOST_UNWRITTEN), mpsc::sync_channel(MOST_UNWRITTEN));
        let outlets = Outlets { lines, takes, unwritten: Arc::default() };
        let (log, shelf) = (CallLog::new(settings), archive.clone());
        let (unwritten, waiting) = (outlets.unwritten.clone(), packets.clone());
        let named = |name: &str| std::thread::Builder::new().name(name.into());
        named("call-log").spawn(move || log.run(&for_log))?;
        named("archive").spawn(move || shelf.run(&for_archive, &unwritten))?;
        named("recorder").spawn(move || sort(&inbox, &waiting, &outlets))?;
        Ok(Self { archive, inputs: Some(inputs), packets })
    }

    /// Listens to a switchboard's taps, and takes up the calls and bursts that it has restored.
    pub fn attach(&self, board: &mut Board) {
        let Some(inputs) = self.inputs.clone() else { return };
        let packets = self.packets.clone();
        board.plane().record_to(Box::new(move |packet| {
            if packets.fetch_add(1, Ordering::Relaxed) >= MOST_PACKETS
                || inputs.try_send(Input::Packet(packet.into())).is_err()
            {
                packets.fetch_sub(1, Ordering::Relaxed);
                Loss::PacketQueue.count();
            }
        }));
        for call in board.calls("", now()) {
            let event = |what, leg, user| Event { what, call: call.name.clone(), leg, user };
            self.note(board, &event(Happening::CallStarted, None, None), now());
            for talker in call.floor.talkers.iter().cloned() {
                let granted = Happening::Granted(talker.rank);
                self.note(board, &event(granted, Some(talker.leg), Some(talker.user)), now());
            }
        }
    }

    /// `at` is not after the event, so that a burst has its first packet.
    pub fn note(&self, board: &Board, event: &Event, at: Time) {
        use Happening::{CallEnded, CallStarted, Granted, Joined, Released};
        let call = event.call.as_str();
        if event.what == CallStarted
            && !self.archive.has_dir()
            && board.call_spec(call).is_some_and(|spec| spec.record)
        {
            tracing::warn!("call {call} is not recorded: set `recording_dir` or `state_dir`");
        }
        let is_wanted =
            matches!(event.what, CallStarted | CallEnded | Joined | Granted(_) | Released { .. });
        let Some(inputs) = self.inputs.as_ref().filter(|_| is_wanted && call != LOBBY) else {
            return;
        };
        let spec = board.call_spec(call);
        let note = Note {
            event: event.clone(),
            at,
            group: spec.map(|spec| spec.group.clone()),
            tail: spec.map(|spec| spec.floor.tail.duration()).unwrap_or_default(),
            is_encrypted: spec.is_some_and(|spec| spec.end_to_end_srtp),
            voice: board.voice_of(event),
        };
        if inputs.try_send(Input::Note(note.into())).is_err() {
            Loss::EventQueue.count();
        }
    }

    pub fn note_alarm(&self, change: &AlarmChange) {
        let input = || Input::Alarm(change.clone().into());
        if self.inputs.as_ref().is_some_and(|inputs| inputs.try_send(input()).is_err()) {
            Loss::EventQueue.count();
        }
    }

    /// Ends the calls and bursts that are open. The receiver is closed once they are written.
    pub fn finish(&self) -> Receiver<()> {
        let (token, written) = mpsc::sync_channel(0);
        _ = self.inputs.as_ref().map(|inputs| inputs.send(Input::Finish(token)));
        written
    }

    /// The same, and waits a while for the disk.
    pub fn flush(&self) {
        _ = self.finish().recv_timeout(FAREWELL);
    }
}

struct Outlets {
    lines: SyncSender<Job<String>>,
    takes: SyncSender<Job<Take>>,
    /// The bytes in `takes`.
    unwritten: Arc<AtomicUsize>,
}

impl Outlets {
    fn pass_on(&self, done: Done) {
        match done {
            Done::Line(line) => {
                let line = serde_json::to_string(&line).map(Job::Write);
                if !line.is_ok_and(|line| self.lines.try_send(line).is_ok()) {
                    Loss::LineQueue.count();
                }
            }
            Done::Take(take) => {
                let size = take.size();
                if self.unwritten.fetch_add(size, Ordering::Relaxed) >= MOST_UNWRITTEN_BYTES
                    || self.takes.try_send(Job::Write(take)).is_err()
                {
                    self.unwritten.fetch_sub(size, Ordering::Relaxed);
                    Loss::RecordingQueue.count();
                }
            }
        }
    }
}

fn sort(inbox: &Receiver<Input>, packets: &AtomicUsize, outlets: &Outlets) {
    let (mut sorter, mut swept) = (Sorter::default(), Instant::now());
    loop {
        let patience = if sorter.is_idle() { Duration::MAX } else { SWEEP };
        match inbox.recv_timeout(patience) {
            Ok(Input::Packet(packet)) => {
                packets.fetch_sub(1, Ordering::Relaxed);
                if !sorter.handle_packet(*packet) {
                    Loss::PacketMemory.count();
                }
            }
            Ok(Input::Note(note)) => sorter.handle_note(*note, clock()),
            Ok(Input::Alarm(change)) => outlets.pass_on(Done::Line(Line::Alarm(*change))),
            Ok(Input::Finish(token)) => {
                sorter.finish(now(), clock());
                std::iter::from_fn(|| sorter.poll()).for_each(|done| outlets.pass_on(done));
                _ = outlets.lines.try_send(Job::Finish(token.clone()));
                _ = outlets.takes.try_send(Job::Finish(token));
            }
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
        if swept.elapsed() >= SWEEP {
            swept = Instant::now();
            sorter.sweep(now(), clock());
        }
        std::iter::from_fn(|| sorter.poll()).for_each(|done| outlets.pass_on(done));
    }
}

/// How long after the Unix epoch a time is.
pub fn since_epoch(clock: Clock, time: Time) -> Duration {
    clock.origin.since(Stamp::default()) + time.since(Time::default())
}
