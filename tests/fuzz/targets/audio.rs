//! Format parameters, AMR-WB payloads, and RTP into the mixer and into a recording. The C decoder
//! is reached with the `amr-wb` feature.
#![no_main]

use std::time::Duration;

use floorcast_audio::amr::Payload;
use floorcast_audio::{Codec, Mixer, Output, decode_burst};

/// Milliseconds since the last packet, and the packet.
type Arrival<'a> = (u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (bool, &str, Vec<Arrival>)| {
    let (is_aligned, fmtp, arrivals) = input;
    if let Ok(codec) = Codec::from_sdp("AMR-WB", 16_000, fmtp) {
        assert_eq!(Codec::from_sdp("AMR-WB", 16_000, &codec.fmtp()), Ok(codec));
    }
    let amr = Codec::from_sdp("AMR-WB", 16_000, if is_aligned { "octet-align=1" } else { "" });
    let Ok(amr @ Codec::AmrWb { packing, .. }) = amr else { unreachable!() };
    let packets = || arrivals.iter().take(32).map(|&(_, packet)| packet);
    for payload in packets().flat_map(|packet| Payload::unpack(packet, packing)) {
        assert_eq!(Payload::unpack(&payload.pack(packing), packing), Ok(payload));
    }

    for codec in [Codec::Pcmu, amr].into_iter().filter(|codec| codec.is_built()) {
        let sound = decode_burst(codec, 0, packets(), Duration::from_secs(1)).unwrap();
        assert!(sound.samples.len() <= sound.rate as usize);

        let mut now = Duration::ZERO;
        let mut mixer = Mixer::new(now);
        mixer.add_talker((), codec, 0).unwrap();
        mixer.set_outputs([Output { codec: Codec::Pcma, without: None }]).unwrap();
        for &(pause, packet) in arrivals.iter().take(32) {
            now += Duration::from_millis(pause.into());
            _ = mixer.push((), packet, now);
            while let Some(mixed) = mixer.poll(now) {
                assert_eq!(mixed.payloads[0].1.len(), 160);
            }
        }
        // Whatever came, no more waits than the longest delay and the longest packet.
        mixer.remove_talker(());
        let rest = std::iter::from_fn(|| mixer.poll(mixer.deadline()?));
        assert!(rest.take(100).count() <= 16);
    }
});
