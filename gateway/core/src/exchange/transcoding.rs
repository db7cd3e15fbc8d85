//! Letting a client into a group whose codec or modes it lacks.

use super::call::{Call, call_of};
use super::negotiation::pairs;
use super::{Exchange, Format, Media, Reason, SessionId};
use crate::coding::Coding;
use crate::directory::Group;
use crate::plane::Plane;
use crate::spec::{CallSpec, LegSpec};
use crate::value::Name;

impl Format {
    /// What it is, if the gateway knows the codec.
    fn coding(&self) -> Option<Coding> {
        let codec = Coding::named(&self.name, &self.parameters).ok()?.codec;
        (codec.clock_rate() == self.clock_rate && self.channels == 1)
            .then_some(Coding { codec, payload_type: self.number })
    }

    fn is_mixable(&self) -> bool {
        self.coding().is_some_and(|coding| coding.codec.is_built())
    }
}

/// The codec that a group which mixes likes best, of those that can be transcoded.
fn favourite(group: &Group) -> Option<Format> {
    let known = group.codecs.iter().filter_map(|name| Coding::named(name.as_str(), "").ok());
    let mut formats =
        known.map(|own| Format::new(own.payload_type, own.codec.name(), own.codec.clock_rate()));
    formats.find(|format| group.mixing && format.is_mixable())
}

/// The formats of a call whose first caller has this description.
pub(super) fn first_formats(group: Option<&Group>, media: &Media) -> Vec<Format> {
    let is_unliked = |group: &&Group| {
        !media.codecs().any(|codec| group.codecs.iter().any(|name| codec.is(name.as_str())))
    };
    let instead = group.filter(is_unliked).and_then(favourite);
    instead.map_or_else(|| media.formats.clone(), |format| vec![format])
}

/// A first caller's offer without any codec that the group likes, narrowed to one that it can
/// transcode.
pub(super) fn instead(group: &Group, offer: &Media) -> Option<Media> {
    favourite(group).filter(|_| !offer.secure)?;
    offer.codecs().find(|codec| codec.is_mixable()).map(|codec| offer.with_codec(codec.clone()))
}

/// Gives a leg a codec of its own, if its client was let in with one.
pub(super) fn describe_leg(spec: &mut LegSpec, media: &Media, call: &Call) {
    if let Some(own) = media.codecs().next().filter(|own| is_transcoded(own, call)) {
        spec.codec = own.coding();
        spec.continuous_stream |= spec.codec.is_some();
    }
}

fn is_transcoded(own: &Format, call: &Call) -> bool {
    call.media
        .codecs()
        .next()
        .is_some_and(|common| !own.suits(common) || own.modes() != common.modes())
}

impl<P: Plane> Exchange<P> {
    /// A description that does not suit a running call, narrowed to a codec that can be transcoded.
    /// One that differs only in its modes is transcoded whether or not the group mixes.
    pub(super) fn transcoded(
        &self,
        id: SessionId,
        media: &Media,
        name: &Name,
        call: &Call,
    ) -> Option<Media> {
        let group = call.group.as_ref()?;
        let mixes = self.directory.group_settings(group)?.mixing;
        let is_trunked = self.directory.home(group).is_some()
            || (!mixes && self.user_of(id).is_some_and(|user| self.is_partner(user)));
        if media.secure
            || call.media.secure
            || is_trunked
            || !call.media.codecs().next()?.is_mixable()
        {
            return None;
        }
        let same_codec = pairs(media, &call.media).map(|(own, _)| own);
        let mut codecs = same_codec.chain(media.codecs().filter(|_| mixes));
        let codec =
            codecs.find(|own| own.is_mixable() && self.can_share_a_mix(id, own, name, call));
        codec.map(|codec| media.with_codec(codec.clone()))
    }

    /// Has the switchboard mix a call, as it must before a leg can have a codec of its own.
    pub(super) fn start_mixing(&mut self, name: &Name) -> Result<(), Reason> {
        let call = self.calls.get(name).ok_or(Reason::NoSuchCall)?;
        let spec = self.call_spec(name, call).ok_or(Reason::NoSuchCall)?;
        if !spec.mixing {
            let codec = call.media.codecs().next().and_then(Format::coding);
            self.board.put_call(name, CallSpec { mixing: true, codec, ..spec }, self.now)?;
        }
        Ok(())
    }

    /// Listeners with one stream in one codec share a mix, so they need a mode in common.
    fn can_share_a_mix(&self, id: SessionId, codec: &Format, name: &Name, call: &Call) -> bool {
        let present = self.rosters.get(name).into_iter().flat_map(|roster| &roster.present);
        let others = present.filter(|&&other| other != id).filter_map(|other| {
            let session = self.sessions.get(other)?;
            let own = session.described()?.codecs().next().filter(|own| own.suits(codec))?;
            (session.is_phone() || is_transcoded(own, call)).then(|| own.modes())
        });
        !codec.is("AMR-WB") || others.fold(codec.modes(), |shared, modes| shared & modes) != 0
    }

    /// A call goes on mixing for as long as somebody in it needs transcoding.
    pub(super) fn describe_sound(&self, spec: &mut CallSpec, call: &Call) {
        let Some(name) = &call.group else { return };
        let Some(group) = self.directory.group_settings(name) else { return };
        let mut family =
            self.directory.family(name).filter_map(|own| self.directory.group_settings(own));
        spec.record = family.any(|group| group.record);
        let format = call.media.codecs().next().filter(|_| !call.media.secure);
        spec.mixing = format.is_some_and(Format::is_mixable)
            && (group.mixing || self.board.transcodes(call_of(name).as_str()));
        spec.codec = format.and_then(Format::coding).filter(|_| spec.record || spec.mixing);
    }
}
