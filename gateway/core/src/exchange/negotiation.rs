//! Agreeing on a call's codec with each of its clients (RFC 3264).
//!
//! A call has one codec. Only one that was made without an offer has several, until the first of
//! its clients answers. With AMR, the `mode-set` is part of it (RFC 4867, 8.3.1): a client that names
//! none is told to keep to the call's, and one that names others is transcoded where that can be done.

use std::net::{Ipv4Addr, SocketAddr};

use super::call::Call;
use super::session::{Session, Stage};
use super::{Exchange, Format, Kind, Media, Reason, SessionId};
use crate::directory::Group;
use crate::plane::Plane;
use crate::value::{Label, Name};

pub(super) const NOWHERE: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

impl<P: Plane> Exchange<P> {
    /// A client's description, narrowed to the call's codec or to one that can be transcoded.
    pub(super) fn negotiate(
        &self,
        id: SessionId,
        media: &Media,
        (name, call): (&Name, &Call),
    ) -> Result<Media, Reason> {
        let transcoded = || self.transcoded(id, media, name, call);
        match conform(media, &call.media) {
            Ok(narrowed) if overrules(media, &narrowed) => Ok(transcoded().unwrap_or(narrowed)),
            Ok(narrowed) => Ok(narrowed),
            Err(refusal) => {
                let shared =
                    self.can_narrow(name, id).then(|| with_shared_modes(media, &call.media));
                shared.flatten().or_else(transcoded).ok_or(refusal)
            }
        }
    }

    /// The same for a session that gets no answer to tell it of the call's modes: a pre-established
    /// one, or one that is moved.
    pub(super) fn carry(
        &self,
        id: SessionId,
        media: &Media,
        (name, call): (&Name, &Call),
    ) -> Result<Media, Reason> {
        match conform(media, &call.media) {
            Ok(narrowed) if narrowed.modes() == media.modes() => Ok(narrowed),
            _ => self.transcoded(id, media, name, call).ok_or_else(|| mismatch(&call.media)),
        }
    }

    /// Lets a client's description decide what its call has left open: the codec, and while no
    /// other client has been told of them, the modes.
    pub(super) fn narrow_call(&mut self, id: SessionId) {
        let session = self.sessions.get(&id);
        let Some((own, part)) = session.and_then(|own| own.described().zip(own.part.as_ref()))
        else {
            return;
        };
        let Some((call, codec)) = self.calls.get(&part.call).zip(own.codecs().next()) else {
            return;
        };
        let name = part.call.clone();
        let suited = call.media.codecs().find(|common| common.suits(codec));
        let Some(mut chosen) = suited.or(call.media.codecs().next()).cloned() else { return };
        let shared = chosen.modes() & codec.modes();
        let narrows = suited.is_some()
            && ![0, chosen.modes()].contains(&shared)
            && self.can_narrow(&name, id);
        if !narrows && call.media.codecs().nth(1).is_none() {
            return;
        }
        let mut media = call.media.with_codec(chosen.clone());
        if narrows {
            chosen = chosen.with_modes(shared);
            media = media.with_codec(chosen);
            let caller = call.setup.as_ref().and_then(|setup| self.sessions.get_mut(&setup.caller));
            if let Some(offer) = caller.and_then(|caller| caller.media.as_mut()) {
                *offer = conform(offer, &media).unwrap_or_else(|_| offer.clone());
            }
        }
        if let Some(call) = self.calls.get_mut(&name) {
            call.media = media;
        }
        self.refresh_call(&name);
    }

    /// The formats of our offer to a client that has called without one.
    pub(super) fn formats_to_offer(&self, call: &Call) -> Vec<Format> {
        let mut formats = call.media.formats.clone();
        let group = call.group.as_ref().and_then(|group| self.directory.group_settings(group));
        if group.is_some_and(|group| group.mixing) {
            for format in g711() {
                if !formats.iter().any(|own| own.is(&format.name) || own.number == format.number) {
                    formats.push(format);
                }
            }
        }
        with_dtmf(formats)
    }

    /// Whether the call's only other client is a caller who still waits for the answer. In a private
    /// call, the callee's other devices are about to stop ringing.
    fn can_narrow(&self, call: &Name, id: SessionId) -> bool {
        let waits = |session: &Session| {
            session.kind == Kind::OnDemand
                && session.part.as_ref().is_some_and(|part| part.stage == Stage::Calling)
        };
        let Some(roster) = self.rosters.get(call) else { return false };
        let is_group = self.calls.get(call).is_some_and(|call| call.group.is_some());
        let ringing = roster.ringing.iter().filter(|_| is_group);
        let mut others = roster.present.iter().chain(ringing).filter(|&&own| own != id);
        others.all(|other| self.sessions.get(other).is_some_and(waits))
    }
}

/// Stands for the offer of a client that has made none, until it answers ours.
pub(super) fn presumed_offer(has_floor_control: bool) -> Media {
    let wideband = Format::new(96, "AMR-WB", 16_000);
    let aligned = Format { number: 97, parameters: "octet-align=1".into(), ..wideband.clone() };
    let mut formats = [[wideband, aligned], g711()];
    if !has_floor_control {
        formats.reverse();
    }
    let formats = formats.concat().into_iter().chain([Format::new(9, "G722", 8000)]);
    Media {
        floor: has_floor_control.then_some(NOWHERE),
        queueing: true,
        priority: Some(u8::MAX),
        ..Media::new(NOWHERE, with_dtmf(formats.collect()))
    }
}

/// A presumed offer, less the codecs that the group does not like.
pub(super) fn liked(group: &Group, offer: &Media) -> Result<Media, Reason> {
    let mut media = Media { secure: group.end_to_end_srtp, ..offer.clone() };
    if !group.codecs.is_empty() {
        let rarer = [
            Format::new(98, "AMR", 8000),
            Format::new(99, "EVS", 16_000),
            Format { channels: 2, ..Format::new(100, "opus", 48_000) },
            Format::new(18, "G729", 8000),
            Format::new(3, "GSM", 8000),
        ];
        let known = || offer.codecs().chain(&rarer);
        let named = |name: &Label| known().filter(|own| own.is(name.as_str())).collect();
        let codecs: Vec<Vec<&Format>> = group.codecs.iter().map(named).collect();
        media.formats = with_dtmf(codecs.concat().into_iter().cloned().collect());
    }
    if media.formats.is_empty() { Err(unliked(group)) } else { Ok(media) }
}

/// The first caller's offer, narrowed to the codec that the group likes best.
pub(super) fn choose(group: &Group, offer: &Media) -> Result<Media, Reason> {
    let mut liked = group.codecs.iter();
    let codec = match liked.len() {
        0 => offer.codecs().next(),
        _ => liked.find_map(|name| offer.codecs().find(|codec| codec.is(name.as_str()))),
    };
    let wanted = Media::new(offer.rtp, vec![codec.ok_or_else(|| unliked(group))?.clone()]);
    conform(offer, &Media { secure: group.end_to_end_srtp, ..wanted })
}

/// A client's description, narrowed to what a call or a session has agreed on.
pub(super) fn conform(media: &Media, agreed: &Media) -> Result<Media, Reason> {
    if media.secure != agreed.secure {
        let profile = if agreed.secure { "RTP/SAVP" } else { "RTP/AVP" };
        return Err(Reason::Media(format!("the call uses {profile}")));
    }
    let mut pairs = pairs(media, agreed);
    let pair = pairs.find(|(own, common)| common.modes() & !own.modes() == 0);
    let (own, common) = pair.ok_or_else(|| mismatch(agreed))?;
    Ok(media.with_codec(own.with_modes(common.modes())))
}

/// Whether narrowing has changed a `mode-set` that the client gave, to which it may keep.
pub(super) fn overrules(media: &Media, narrowed: &Media) -> bool {
    let Some(chosen) = narrowed.codecs().next() else { return false };
    let own = media.codecs().find(|own| own.number == chosen.number);
    own.is_some_and(|own| own.parameter("mode-set").is_some() && own.modes() != chosen.modes())
}

/// A client's description, narrowed to those of the agreed modes that it has.
fn with_shared_modes(media: &Media, agreed: &Media) -> Option<Media> {
    pairs(media, agreed).find_map(|(own, common)| {
        let shared = own.modes() & common.modes();
        (shared != 0 && media.secure == agreed.secure)
            .then(|| media.with_codec(own.with_modes(shared)))
    })
}

/// Each of a client's codecs with the agreed one that it suits. SRTP authenticates the payload
/// type, so there the numbers must be the same too.
pub(super) fn pairs<'a>(
    media: &'a Media,
    agreed: &'a Media,
) -> impl Iterator<Item = (&'a Format, &'a Format)> {
    let all = media.codecs().flat_map(|own| agreed.codecs().map(move |common| (own, common)));
    all.filter(|(own, common)| own.suits(common) && (!media.secure || own.number == common.number))
}

fn mismatch(agreed: &Media) -> Reason {
    let describe = |own: &Format| format!("{}/{} {}", own.name, own.clock_rate, own.parameters);
    let names: Vec<String> = agreed.codecs().map(|own| describe(own).trim_end().into()).collect();
    Reason::Media(format!("the call uses {}", names.join(" or ")))
}

fn unliked(group: &Group) -> Reason {
    let names: Vec<&str> = group.codecs.iter().map(|name| name.as_str()).collect();
    Reason::Media(format!("the group uses {}", names.join(" or ")))
}

fn g711() -> [Format; 2] {
    [Format::new(0, "PCMU", 8000), Format::new(8, "PCMA", 8000)]
}

/// Adds DTMF at each clock rate that has none.
fn with_dtmf(mut formats: Vec<Format>) -> Vec<Format> {
    for clock_rate in formats.iter().map(|own| own.clock_rate).collect::<Vec<_>>() {
        let has_it =
            formats.iter().any(|own| own.is("telephone-event") && own.clock_rate == clock_rate);
        let free = (101..128).find(|&number| formats.iter().all(|own| own.number != number));
        let number = free.filter(|_| !has_it);
        formats.extend(number.map(|number| Format::new(number, "telephone-event", clock_rate)));
    }
    formats
}
