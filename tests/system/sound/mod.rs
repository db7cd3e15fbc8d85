//! Mixing, transcoding, recording and capture.

mod capture;
mod mixing;
mod recording;
mod tones;

pub fn register(suite: &mut crate::Suite) {
    capture::register(suite);
    mixing::register(suite);
    recording::register(suite);
}
