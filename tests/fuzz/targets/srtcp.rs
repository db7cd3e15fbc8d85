//! SRTCP packets and SDES attributes.
#![no_main]

use floorcast_srtcp::sdes::Crypto;
use floorcast_srtcp::{Error, MasterKey, Mki, Receiver, Sender};

libfuzzer_sys::fuzz_target!(|input: (u32, &str, &[u8])| {
    let (index, text, datagram) = input;
    // The fuzzer would hardly find a key of the right length by itself.
    let keyed = format!("1 AEAD_AES_128_GCM inline:{}=={text}", "A".repeat(38));
    for crypto in [text, &keyed].into_iter().flat_map(Crypto::parse) {
        assert_eq!(Crypto::parse(&crypto.format()), Ok(crypto));
    }

    let key =
        |secret, mki| MasterKey { key: [secret; 16], salt: [0; 12], mki: Mki::new(mki).unwrap() };
    let (old, new) = (key(1, b""), key(2, b"name"));
    let mut receiver = Receiver::new(&old, 1);
    receiver.rekey(&new);
    assert!(receiver.unprotect(datagram).is_err());
    for key in [old, new] {
        if let Ok(packet) = Sender::new(&key, index, u32::MAX).protect(datagram) {
            assert_eq!(receiver.unprotect(&packet).as_deref(), Ok(datagram));
            assert!(matches!(receiver.unprotect(&packet), Err(Error::Replay)));
        }
    }
});
