//! Taking a voice from a capture.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use anyhow::{anyhow, bail};
use floorcast_wire::rtp;
use rtp_rs::RtpReader;

use crate::capture::{Contents, Datagram};
use crate::voice::Voice;

/// Pauses are cut to this, well inside T1.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const CAPTURE_AGAIN: &str = "capture again with `tcpdump -s 0`";

#[derive(Default)]
struct Stream<'a> {
    packets: Vec<&'a Datagram>,
    seen: HashSet<&'a [u8]>,
    /// A mirror port, or `tcpdump -i any` on a bridge, shows each packet twice.
    duplicates: usize,
    incomplete: usize,
}

/// The longest RTP stream, and a note on each thing that was left out.
pub fn longest_stream(capture: Contents) -> anyhow::Result<(Voice, Vec<String>)> {
    let mut streams = BTreeMap::<_, Stream<'_>>::new();
    for (datagram, is_whole) in &capture.datagrams {
        // Cut packets count, or some stream of small ones would pass for the voice.
        let Some(ssrc) = ssrc_of(&datagram.payload, *is_whole) else { continue };
        let stream = streams.entry((datagram.from, datagram.to, ssrc)).or_default();
        if stream.seen.insert(&datagram.payload) {
            stream.packets.push(datagram);
            stream.incomplete += usize::from(!is_whole);
        } else {
            stream.duplicates += 1;
        }
    }
    let longest = streams.into_values().max_by_key(|stream| stream.packets.len());
    let Stream { packets, duplicates, incomplete, .. } =
        longest.ok_or_else(|| why_none(&capture))?;
    if let Some(snap_len) = capture.snap_len.filter(|_| incomplete > 0) {
        bail!(
            "its snap length of {snap_len} bytes cut {incomplete} of the {} voice packets short; \
             {CAPTURE_AGAIN}",
            packets.len()
        );
    } else if incomplete > 0 {
        bail!("{incomplete} voice packets are shorter than their headers say; {CAPTURE_AGAIN}");
    }
    let notes = [
        capture.is_cut.then(|| "the capture's last packet is cut short, and is left out".into()),
        (duplicates > 0).then(|| format!("{duplicates} duplicate packet(s) are left out")),
    ];
    Ok((timed(&packets), notes.into_iter().flatten().collect()))
}

fn ssrc_of(payload: &[u8], is_whole: bool) -> Option<u32> {
    let &[first, second] = payload.first_chunk()?;
    let is_rtp = if is_whole { RtpReader::new(payload).is_ok() } else { first >> 6 == 2 };
    // RTCP looks like RTP with these payload types (RFC 5761, 4).
    rtp::ssrc(payload).filter(|_| is_rtp && !(64..96).contains(&(second & 0x7f)))
}

fn why_none(capture: &Contents) -> anyhow::Error {
    let (packets, udp) = (capture.packets, capture.datagrams.len());
    // Cut TCP is no sign that RTP was missed, once the longest headers fit.
    match (capture.snap_len.filter(|&len| len < 96), capture.unknown_link) {
        (Some(len), _) => {
            anyhow!("its snap length of {len} bytes left no room for RTP; {CAPTURE_AGAIN}")
        }
        (_, Some(link)) => {
            anyhow!("its link type is {link:?}; capture on Ethernet, or with `tcpdump -i any`")
        }
        _ if packets == 0 && capture.is_cut => anyhow!("it is cut short, within its first packet"),
        _ => anyhow!("it holds no RTP: it has {packets} packet(s), of which {udp} are UDP"),
    }
}

fn timed(packets: &[&Datagram]) -> Voice {
    let (mut elapsed, mut previous) = (Duration::ZERO, None);
    let timed = packets.iter().map(|datagram| {
        let since = previous.replace(datagram.time).unwrap_or(datagram.time);
        elapsed += datagram.time.saturating_sub(since).min(LONGEST_PAUSE);
        (elapsed, datagram.payload.clone())
    });
    timed.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::voice::tune;

    fn words(words: &[usize]) -> Vec<u8> {
        words.iter().flat_map(|&word| (word as u32).to_le_bytes()).collect()
    }

    /// A pcap and a pcapng file.
    fn captures(voice: &Voice, link: usize, snap_len: usize) -> [Vec<u8>; 2] {
        let mut pcap = words(&[0xa1b2_c3d4, 0x4_0002, 0, 0, snap_len, link]);
        let mut pcapng =
            words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, 0, 0, 28, 1, 20, link, snap_len, 20]);
        let (from, to) = ("192.0.2.1:1".parse().unwrap(), "192.0.2.2:2".parse().unwrap());
        for (time, payload) in voice.iter().cloned() {
            let frame = Datagram { time, from, to, payload }.to_ethernet([0; 6], [0; 6]).unwrap();
            let (micros, kept) = (time.as_micros() as usize, &frame[..frame.len().min(snap_len)]);
            pcap.extend(words(&[micros / 1_000_000, micros % 1_000_000, kept.len(), frame.len()]));
            pcap.extend(kept);
            let len = 32 + kept.len().next_multiple_of(4);
            pcapng.extend(words(&[6, len, 0, 0, micros, kept.len(), frame.len()]));
            pcapng.extend(kept);
            pcapng.resize(pcapng.len().next_multiple_of(4), 0);
            pcapng.extend(words(&[len]));
        }
        [pcap, pcapng]
    }

    fn replay(bytes: &[u8]) -> Result<(Voice, Vec<String>), String> {
        Contents::read(bytes).and_then(longest_stream).map_err(|why| why.to_string())
    }

    #[test]
    fn a_last_packet_that_is_cut_is_left_out() {
        for file in captures(&tune(1), 1, 65_535) {
            assert_eq!(replay(&file).unwrap(), (tune(1), Vec::new()));
            for lost in [1, 100, 225] {
                let (voice, notes) = replay(&file[..file.len() - lost]).unwrap();
                assert!(voice == tune(1)[..99] && notes[0].contains("cut short"), "{lost}");
            }
        }
    }

    #[test]
    fn duplicates_are_sent_once_and_do_not_make_a_stream_the_longest() {
        let twice = |(time, packet): (Duration, Vec<u8>)| {
            [(time, packet.clone()), (time + Duration::from_micros(30), packet)]
        };
        let doubled: Voice = tune(1).into_iter().flat_map(twice).collect();
        for file in captures(&doubled, 1, 65_535) {
            let note = "100 duplicate packet(s) are left out".into();
            assert_eq!(replay(&file).unwrap(), (tune(1), vec![note]));
        }
        for file in captures(&[&doubled[..150], &tune(2)].concat(), 1, 65_535) {
            assert_eq!(replay(&file).unwrap().0, tune(2));
        }
    }

    #[test]
    fn a_short_snap_length_is_named_though_small_packets_got_through() {
        let small = tune(2).into_iter().take(3).map(|(time, packet)| (time, packet[..13].to_vec()));
        let voice: Voice = small.chain(tune(1)).collect();
        for snap_len in [30, 50, 68, 96, 213] {
            for file in captures(&voice, 1, snap_len) {
                let refusal = replay(&file).unwrap_err();
                let cause = format!("snap length of {snap_len} bytes");
                assert!(refusal.contains(&cause) && refusal.contains("-s 0"), "{refusal}");
            }
        }
    }

    #[test]
    fn other_faults_are_named() {
        let [wireless, _] = captures(&tune(1), 105, 65_535);
        assert!(replay(&wireless).unwrap_err().contains("link type is IEEE802_11"));
        let [no_rtp, _] = captures(&vec![(Duration::ZERO, b"INVITE".into())], 1, 65_535);
        assert!(replay(&no_rtp).unwrap_err().ends_with("1 packet(s), of which 1 are UDP"));
        for (mut file, at) in captures(&tune(1), 1, 65_535).into_iter().zip([24 + 460, 48 + 496]) {
            file[at + 4..at + 12].fill(0x7f);
            assert!(replay(&file).unwrap_err().contains("damaged after packet 2"));
        }
    }
}
