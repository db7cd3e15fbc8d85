//! Letting a client into a group whose codec it lacks.

use super::call::{Call, call_of};
use super::{Exchange, Format, Media, Reason};
use crate::coding::Coding;
use crate::directory::Group;
use crate::plane::Plane;
use crate::spec::{CallSpec, LegSpec};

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

/// An offer that was refused, narrowed to a codec that the group can transcode.
pub(super) fn instead(
    refusal: Reason,
    group: &Group,
    running: Option<&Call>,
    offer: &Media,
) -> Result<Media, Reason> {
    let can_transcode = match running {
        Some(call) => group.mixing && call.media.codecs().next().is_some_and(Format::is_mixable),
        None => favourite(group).is_some(),
    };
    let is_clear = !offer.secure && running.is_none_or(|call| !call.media.secure);
    let codec = offer.codecs().find(|codec| can_transcode && is_clear && codec.is_mixable());
    codec.and_then(|codec| offer.narrowed(codec)).ok_or(refusal)
}

/// Gives a leg a codec of its own, if its client was let in with one.
pub(super) fn describe_leg(spec: &mut LegSpec, media: &Media, call: &Call) {
    if let Some((own, common)) = media.codecs().next().zip(call.media.codecs().next())
        && !own.suits(common)
    {
        spec.codec = own.coding();
        spec.continuous_stream |= spec.codec.is_some();
    }
}

impl<P: Plane> Exchange<P> {
    /// A call goes on mixing for as long as somebody in it needs transcoding.
    pub(super) fn describe_sound(&self, spec: &mut CallSpec, call: &Call) {
        let Some(name) = &call.group else { return };
        let Some(group) = self.directory.group(name) else { return };
        let mut family = self.directory.family(name).filter_map(|own| self.directory.group(own));
        spec.record = family.any(|group| group.record);
        let format = call.media.codecs().next().filter(|_| !call.media.secure);
        spec.mixing = format.is_some_and(Format::is_mixable)
            && (group.mixing || self.board.transcodes(call_of(name).as_str()));
        spec.codec = format.and_then(Format::coding).filter(|_| spec.record || spec.mixing);
    }
}
