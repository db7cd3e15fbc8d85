//! Judging a datagram that reached one of the gateway's ports.
//!
//! This is all the authority that a data plane has: it passes voice through a gate that the arbiter
//! opened, polices rates, and denies a request whose answer the arbiter has already published.

use crate::job::{Audience, Envelope, News, Report};
use crate::rewrite::{Content, Rewrite};
use crate::tables::{Address, Call, Channel, Leg, NONE, Port, Source, Tables};
use crate::{Counter, Long, MILLISECOND, at, put};

/// A sender may be this far ahead of its rate: room for a burst after a radio outage.
const BURST: u64 = 1000 * MILLISECOND;
/// How often the daemon hears of a leg's voice at a closed gate.
const STRAY_INTERVAL: u64 = 500 * MILLISECOND;
/// How long the arbiter is given to act on a talker's message.
const SETTLING: u64 = 20 * MILLISECOND;
/// The clock of the static audio payload types in use (RFC 3551, 6).
const STATIC_CLOCK_RATE: u32 = 8000;

/// The start of a payload: enough for an RTP header with every CSRC and an extension's length.
/// Bytes past the payload's end may hold anything.
pub type Start = [u8; 80];

/// The leg that a datagram is from.
#[derive(Debug, Clone, Copy)]
pub struct Sender<'a> {
    index: u32,
    leg: &'a Leg,
    call: &'a Call,
    role: u32,
    /// It matched because the leg has yet to latch on this channel.
    unlatched: bool,
}

/// What to do with a datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Verdict {
    /// What to send.
    pub action: Action,
    /// What to tell the daemon.
    pub news: Option<News>,
    /// What to count it as.
    pub counter: Counter,
}

/// What to send. The envelope says to whom.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Nothing.
    None,
    /// The datagram.
    Forward,
    /// The Floor Deny that the start now holds, which is as long as the envelope says.
    Answer,
}

/// The length of a Floor Deny with a cause and its phrase. It is four more with an indicator, which
/// only a leg with [`Leg::READS_INDICATOR`] gets.
pub const DENY_LEN: usize = 20;

impl Verdict {
    #[inline(always)]
    fn drop(reason: Counter) -> Self {
        Self { action: Action::None, news: None, counter: reason }
    }

    #[inline(always)]
    fn tell(news: News, counter: Counter) -> Self {
        Self { action: Action::None, news: Some(news), counter }
    }
}

impl<'a> Sender<'a> {
    /// Finds who sends from `source` to a port with this [`Port::role`].
    #[inline(always)]
    pub fn find(tables: &'a impl Tables, role: u32, mut source: Source) -> Option<Self> {
        if source.port == 0 {
            return None;
        }
        if role == Port::RTCP {
            source.port -= 1;
            source.gateway_port = source.gateway_port.wrapping_sub(1);
        }
        let exact = tables.sender(&source);
        let index = match exact {
            Some(NONE) => return None,
            Some(index) => index,
            None if role == Port::RTCP => return None,
            None => {
                source.port = 0;
                tables.sender(&source).or_else(|| {
                    source.address = Address::default();
                    tables.sender(&source)
                })?
            }
        };
        let leg = tables.leg(index)?;
        Some(Self {
            index,
            leg,
            call: tables.call(leg.call.get())?,
            role,
            unlatched: exact.is_none(),
        })
    }

    /// News for the daemon of a packet that came from `source` at time `at`.
    #[inline(always)]
    pub fn report(&self, news: News, source: Source, at: u64) -> Report {
        Report {
            at,
            leg_id: self.leg.id.get(),
            source,
            news: news as u8,
            unlatched: self.unlatched.into(),
            spare: 0,
        }
    }

    /// The same, with what the packet that was judged can do to a latch.
    #[inline(always)]
    pub fn report_on(&self, news: News, source: Source, start: &Start, of: &Envelope) -> Report {
        let mut report = self.report(news, source, of.at);
        if self.unlatched && !news.has_datagram() {
            report.unlatched = self.latching(start, of.len);
        }
        report
    }

    /// What an RTP packet can do to a latch, as a [`Report::unlatched`].
    #[inline(always)]
    fn latching(&self, start: &Start, len: u32) -> u8 {
        /// No frame of speech is as short as a telephone event.
        const EVENT_LEN: usize = 4;
        /// RFC 3389.
        const COMFORT_NOISE: u8 = 13;

        let (numbering, payload_type) = (Rewrite(self.leg.numbering.get()), start[1] & 0x7f);
        match numbering.content(payload_type) {
            Content::Dtmf => Report::DOES_NOT_LATCH,
            _ if payload_type == COMFORT_NOISE => Report::KEEPS_ALIVE,
            Content::Other if numbering.has_speech() => Report::KEEPS_ALIVE,
            _ if len as usize <= rtp_header_len(start) + EVENT_LEN => Report::KEEPS_ALIVE,
            _ => Report::LATCHES,
        }
    }

    /// Judges a datagram of `envelope.len` bytes that arrived at `envelope.at`, and addresses the
    /// envelope if there is something to send.
    #[inline(always)]
    pub fn judge(&self, start: &mut Start, envelope: &mut Envelope) -> Verdict {
        let is_rtcp = envelope.len >= 8 && start[0] >> 6 == 2 && matches!(start[1], 192..=223);
        if !is_rtcp {
            return match self.role {
                Port::MEDIA => self.judge_voice(start, envelope),
                _ => Verdict::drop(Counter::NotRtcp),
            };
        }
        if !conforms(&self.leg.control_due, self.call.control_interval.get(), envelope.at) {
            return Verdict::drop(Counter::FloorRate);
        }
        match self.role {
            Port::FLOOR => self.judge_floor(start, envelope),
            _ => Verdict::tell(News::Rtcp, Counter::RtcpIn),
        }
    }

    #[inline(always)]
    fn judge_voice(&self, start: &Start, envelope: &mut Envelope) -> Verdict {
        let (gate, now) = (&self.leg.gate, envelope.at);
        if !is_rtp(start, envelope.len) {
            return Verdict::drop(Counter::NotRtp);
        }
        let ssrc = u32::from_be_bytes(at::<8, 4, _>(start));
        if now >= gate.until.get() {
            self.leg.ssrc.set(ssrc);
        }
        let (numbering, payload_type) = (Rewrite(self.leg.numbering.get()), start[1] & 0x7f);
        let content = numbering.content(payload_type);
        if numbering.is_keyed() && content == Content::Dtmf {
            return if conforms(&self.leg.control_due, self.call.control_interval.get(), now) {
                Verdict::tell(News::Dtmf, Counter::DtmfIn)
            } else {
                Verdict::drop(Counter::FloorRate)
            };
        }
        let latching = if self.unlatched { self.latching(start, envelope.len) } else { 0 };
        let is_open = now < gate.until.get();
        let first = gate.first.get();
        if !is_open || (first != 0 && now >= first + gate.limit.get()) {
            return self.stray(now, latching);
        }
        if !conforms(&self.leg.voice_due, self.call.voice_interval.get(), now) {
            return Verdict::drop(Counter::VoiceRate);
        }
        gate.last.set(now);
        let (began, news) = if first == 0 {
            self.leg.ssrc.set(ssrc);
            gate.first.set(now);
            (now, Some(News::VoiceBegan))
        } else if content != Content::Dtmf && self.adopts(ssrc, now) {
            (first, Some(News::VoiceBegan))
        } else {
            let is_news = latching == Report::LATCHES
                || (latching == Report::KEEPS_ALIVE && self.may_tell(now, false));
            (first, is_news.then_some(News::VoiceMoved))
        };

        let tos = if gate.urgent.get() == 0 { &self.call.tos } else { &self.call.urgent_tos };
        self.address(envelope, Channel::Voice, gate.audience.get() as u8, tos.get());
        envelope.content = content as u8;
        envelope.burst = began as u32 ^ u32::from_ne_bytes(at::<8, 4, _>(start));
        envelope.clock_rate =
            if payload_type < 96 { STATIC_CLOCK_RATE } else { self.call.clock_rate.get() };
        Verdict { action: Action::Forward, news, counter: Counter::VoiceIn }
    }

    /// Notes an SSRC that changes within a burst, no more often than the daemon may be told.
    #[inline(always)]
    fn adopts(&self, ssrc: u32, now: u64) -> bool {
        let is_news = ssrc != self.leg.ssrc.get() && self.may_tell(now, false);
        if is_news {
            self.leg.ssrc.set(ssrc);
        }
        is_news
    }

    #[inline(always)]
    fn stray(&self, now: u64, latching: u8) -> Verdict {
        // A member is not told off for what is no voice, and may not even be its own.
        let (news, is_of_interest) = match latching {
            Report::LATCHES => (News::StrayVoice, true),
            Report::KEEPS_ALIVE => (News::VoiceMoved, true),
            Report::DOES_NOT_LATCH => (News::VoiceMoved, false),
            _ => (News::StrayVoice, self.leg.has_floor.get() != 0),
        };
        if is_of_interest && self.may_tell(now, latching == Report::LATCHES) {
            return Verdict::tell(news, Counter::NotTalker);
        }
        Verdict::drop(Counter::NotTalker)
    }

    /// Polices news of stray packets. One that latches may be a turn early, so that no stream of
    /// keep-alives can hide it.
    #[inline(always)]
    fn may_tell(&self, now: u64, latches: bool) -> bool {
        let due = self.leg.stray_due.get();
        let is_due = due <= if latches { now + STRAY_INTERVAL } else { now };
        if is_due {
            self.leg.stray_due.set(due.max(now) + STRAY_INTERVAL);
        }
        is_due
    }

    #[inline(always)]
    fn judge_floor(&self, start: &mut Start, envelope: &mut Envelope) -> Verdict {
        const FLOOR_ACK: u8 = 0x8a;
        const FLOOR_TAKEN: u16 = 1;
        const RECEIVE_ONLY: u16 = 5;

        let (call, now) = (self.call, envelope.at);
        let for_the_arbiter = Verdict::tell(News::Floor, Counter::FloorIn);
        if self.leg.gate.until.get() != 0 {
            // This may be a Floor Release, and a request right behind it must not be denied.
            if start[0] != FLOOR_ACK {
                call.unsettled_until.set(now + SETTLING);
            }
            return for_the_arbiter;
        }
        let refusal = self.leg.refusal.get();
        let is_outranked =
            refusal != 0 && refusal <= call.bar.get() && now >= call.unsettled_until.get();
        let (cause, phrase, news) = match refusal {
            Leg::ALWAYS_REFUSED => (RECEIVE_ONLY, *b"Mute", News::DeniedReceiveOnly),
            _ if is_outranked => (FLOOR_TAKEN, *b"Busy", News::DeniedTaken),
            _ => return for_the_arbiter,
        };
        let flags = self.leg.has_floor.get();
        if self.unlatched || !is_plain_request(start, envelope.len, flags) {
            return for_the_arbiter;
        }
        put::<0, 4, _>(start, [0x83, 204, 0, 4]);
        put::<4, 4, _>(start, call.ssrc.get().to_be_bytes());
        put::<12, 2, _>(start, [2, 6]);
        put::<14, 2, _>(start, cause.to_be_bytes());
        put::<16, 4, _>(start, phrase);
        envelope.len = DENY_LEN as u32;
        let indicator = call.indicator.get() as u16;
        if indicator != 0 && flags & Leg::READS_INDICATOR != 0 {
            start[3] = 5;
            put::<20, 2, _>(start, [13, 2]);
            put::<22, 2, _>(start, indicator.to_be_bytes());
            envelope.len = DENY_LEN as u32 + 4;
        }
        self.address(envelope, Channel::Floor, Audience::Only as u8, call.tos.get());
        Verdict { action: Action::Answer, news: Some(news), counter: Counter::Denied }
    }

    #[inline(always)]
    fn address(&self, envelope: &mut Envelope, channel: Channel, audience: u8, tos: u32) {
        envelope.leg = self.index;
        envelope.leg_id = self.leg.id.get();
        envelope.call = self.leg.call.get();
        envelope.tag = self.call.tag.get();
        envelope.channel = channel as u8;
        envelope.audience = audience;
        envelope.tos = tos as u8;
    }
}

/// The generic cell rate algorithm: a token bucket in one word. Two CPUs may race on it, which at
/// worst lets a packet through uncounted.
#[inline(always)]
fn conforms(due: &Long, interval: u64, now: u64) -> bool {
    let next = due.get().max(now) + interval;
    let is_within = next <= now + BURST;
    if is_within {
        due.set(next);
    }
    is_within
}

/// Padding is not checked, because SRTP encrypts its count.
#[inline(always)]
fn is_rtp(start: &Start, len: u32) -> bool {
    start[0] >> 6 == 2 && rtp_header_len(start) <= len as usize
}

#[inline(always)]
fn rtp_header_len(start: &Start) -> usize {
    const EXTENSION: u8 = 0x10;
    let mut header_len = 12 + 4 * usize::from(start[0] & 0xf);
    if start[0] & EXTENSION != 0 {
        let words = u16::from_be_bytes([start[header_len + 2], start[header_len + 3]]);
        header_len += 4 + 4 * usize::from(words);
    }
    header_len
}

/// Whether the datagram is one Floor Request with nothing in it that an answer must echo, or that
/// the arbiter would find fault with or learn from. `flags` are those of [`Leg::has_floor`].
#[inline(always)]
fn is_plain_request(start: &Start, len: u32, flags: u32) -> bool {
    const TRACK_INFO: u8 = 11;
    /// Version 13.0 numbered the fields from here.
    const FIRST_OLD_ID: u8 = 102;
    const FIRST_LONG_ID: u8 = 192;
    const OLD_TRACK_INFO: u8 = 114;
    const MOST_FIELDS: usize = 4;

    let len = len as usize;
    let words = usize::from(u16::from_be_bytes(at::<2, 2, _>(start)));
    if at::<0, 2, _>(start) != [0x80, 204]
        || at::<8, 4, _>(start) != *b"MCPT"
        || len != 4 * words + 4
    {
        return false;
    }
    let too_high = if flags & Leg::PROFILE_UNKNOWN == 0 { FIRST_LONG_ID } else { FIRST_OLD_ID };
    let mut offset = 12;
    for _ in 0..MOST_FIELDS {
        if offset >= len || offset > 63 {
            break;
        }
        let (id, length) = (start[offset & 63], start[(offset & 63) + 1]);
        if id == TRACK_INFO || id == OLD_TRACK_INFO || id >= too_high {
            return false;
        }
        offset += (2 + usize::from(length) + 3) & !3;
    }
    offset == len
}
