//! The WAV, pcap and pcapng files that the client talks from.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(voice) = floorcast_client::voice::read(bytes, 1) {
        assert!(
            voice.is_sorted_by_key(|(time, _)| *time)
                && voice.iter().all(|(_, packet)| packet.len() >= 12)
        );
    }
});
