//! Decoding G.711. It has no concealment of its own, so a loss is filled by repeating the last
//! pitch period and fading it out.

use std::collections::VecDeque;

use audio_codec_algorithms::{decode_alaw, decode_ulaw};

use crate::coder::Decode;
use crate::{Error, MAX_FRAMES};

const MILLISECOND: usize = 8;
/// Voices from 200 Hz down to 67 Hz. A higher one has a multiple of its period in here.
const SHORTEST_PERIOD: usize = 5 * MILLISECOND;
const LONGEST_PERIOD: usize = 15 * MILLISECOND;
/// How much is compared to find the period.
const COMPARED: usize = 20 * MILLISECOND;
/// Repeating for longer than this sounds like a buzz.
const FADE_START: usize = 10 * MILLISECOND;
const FADE_END: usize = 60 * MILLISECOND;
/// The cross-fade back to real sound.
const BLEND: usize = 4 * MILLISECOND;

pub struct Decoder {
    expand: fn(u8) -> i16,
    /// The latest samples that were played.
    history: VecDeque<i16>,
    loss: Option<Loss>,
    has_begun: bool,
}

struct Loss {
    period: Vec<i16>,
    /// Samples made up so far.
    made: usize,
    /// Real samples since the last missing one.
    blended: usize,
}

impl Decoder {
    pub fn ulaw() -> Self {
        Self::new(decode_ulaw)
    }

    pub fn alaw() -> Self {
        Self::new(decode_alaw)
    }

    fn new(expand: fn(u8) -> i16) -> Self {
        let history = vec![0; COMPARED + LONGEST_PERIOD].into();
        Self { expand, history, loss: None, has_begun: false }
    }

    fn begin_loss(&mut self) -> &mut Loss {
        // A loss during the cross-fade is a new one, which starts from what was last played.
        self.loss.take_if(|loss| loss.blended > 0);
        let history = &mut self.history;
        self.loss.get_or_insert_with(|| Loss::after(history.make_contiguous()))
    }

    fn resume(&mut self, real: i16) -> i16 {
        self.loss.take_if(|loss| loss.blended == BLEND);
        let Some(loss) = &mut self.loss else { return real };
        loss.blended += 1;
        let share = loss.blended as f32 / BLEND as f32;
        (f32::from(real) * share + loss.invent() * (1.0 - share)) as i16
    }
}

impl Decode for Decoder {
    type Unit = u8;
    const SAMPLES: usize = 1;

    fn split(&self, payload: &[u8]) -> Result<Vec<u8>, Error> {
        let fits = (1..=MAX_FRAMES * 20 * MILLISECOND).contains(&payload.len());
        fits.then(|| payload.to_vec()).ok_or(Error::Payload)
    }

    fn play(&mut self, octet: Option<u8>, samples: &mut Vec<i16>) {
        self.has_begun |= octet.is_some();
        let sample = match octet {
            Some(octet) => self.resume((self.expand)(octet)),
            None if self.has_begun => self.begin_loss().invent() as i16,
            None => 0,
        };
        self.history.pop_front();
        self.history.push_back(sample);
        samples.push(sample);
    }

    /// The cross-fade that ends a loss hides the seam too.
    fn pass_over(&mut self, _: u8) {
        self.begin_loss();
    }
}

impl Loss {
    fn after(history: &[i16]) -> Self {
        let stretch = |back: usize| &history[LONGEST_PERIOD - back..][..COMPARED];
        let difference = |&period: &usize| -> u32 {
            let pairs = stretch(0).iter().zip(stretch(period));
            pairs.map(|(now, &then)| u32::from(now.abs_diff(then))).sum()
        };
        let period = (SHORTEST_PERIOD..=LONGEST_PERIOD).min_by_key(difference);
        let start = history.len() - period.unwrap_or(LONGEST_PERIOD);
        Self { period: history[start..].to_vec(), made: 0, blended: 0 }
    }

    fn invent(&mut self) -> f32 {
        let gain = (FADE_END - self.made) as f32 / (FADE_END - FADE_START) as f32;
        let sample = self.period[self.made % self.period.len()];
        self.made = (self.made + 1).min(FADE_END);
        f32::from(sample) * gain.min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use audio_codec_algorithms::encode_ulaw;

    use super::*;

    fn tone(at: usize) -> i16 {
        (9000.0 * (at as f32 * std::f32::consts::TAU / 57.0).sin()) as i16
    }

    #[test]
    fn a_skip_makes_no_click() {
        let (mut decoder, mut heard) = (Decoder::ulaw(), Vec::new());
        for at in 0..1200 {
            match at {
                810..840 => decoder.pass_over(encode_ulaw(tone(at))),
                _ => decoder.play(Some(encode_ulaw(tone(at))), &mut heard),
            }
        }
        assert!(heard.windows(2).all(|pair| pair[0].abs_diff(pair[1]) < 1800));
    }

    #[test]
    fn a_loss_carries_the_pitch_on_and_then_fades_to_silence() {
        let (mut decoder, mut heard) = (Decoder::ulaw(), Vec::new());
        for at in 0..2000 {
            decoder.play((!(800..1600).contains(&at)).then(|| encode_ulaw(tone(at))), &mut heard);
        }
        assert!((800..880).all(|at| heard[at].abs_diff(tone(at)) < 400));
        assert_eq!(heard[1280..1600], [0; 320]);
        assert!(heard.windows(2).all(|pair| pair[0].abs_diff(pair[1]) < 1500), "there is no click");
        assert!((1632..2000).all(|at| heard[at] == decode_ulaw(encode_ulaw(tone(at)))));
    }
}
