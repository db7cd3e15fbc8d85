//! Counting key presses, however they are sent and whatever the network does to them.

use std::time::Duration;

use floorcast_wire::dtmf::Detector;

const STAR: u8 = 10;
/// The timestamp units between packets.
const STEP: u32 = 160;

#[derive(Debug, Clone, Copy)]
struct Packet {
    event: u8,
    sequence: u16,
    timestamp: u32,
    is_marked: bool,
    is_end: bool,
    duration: u16,
}

impl Packet {
    fn encode(self) -> Vec<u8> {
        let flag = |is_set| u8::from(is_set) << 7;
        let parts: [&[u8]; 6] = [
            &[0x80, flag(self.is_marked) | 101],
            &self.sequence.to_be_bytes(),
            &self.timestamp.to_be_bytes(),
            &[0, 0, 0, 1],
            &[self.event, flag(self.is_end) | 10],
            &self.duration.to_be_bytes(),
        ];
        parts.concat()
    }
}

/// Three updates and three ends, as RFC 4733, 2.5.1 has them. The numbers are about to wrap.
fn press(index: u16) -> Vec<Packet> {
    let packet = |count: u16| Packet {
        event: STAR,
        sequence: (u16::MAX - 3).wrapping_add(6 * index + count),
        // 80 ms down, and 60 ms up.
        timestamp: (u32::MAX - 300).wrapping_add(7 * STEP * u32::from(index)),
        is_marked: count == 0,
        is_end: count >= 3,
        duration: STEP as u16 * (count.min(3) + 1),
    };
    (0..6).map(packet).collect()
}

fn keys<'a>(packets: impl IntoIterator<Item = &'a Packet>) -> String {
    let mut detector = Detector::default();
    packets.into_iter().filter_map(|own| detector.detect(&own.encode(), Duration::ZERO)).collect()
}

/// What a sender does to the packet at each place of a press.
type Habit = fn(&mut Packet, u32);

fn restamp(packet: &mut Packet, by: u32) {
    packet.timestamp = packet.timestamp.wrapping_add(by);
}

const STAMPS: [(&str, Habit); 3] = [
    ("one stamp", |_, _| {}),
    ("a new stamp on the last end", |packet, place| restamp(packet, STEP * (place / 5))),
    ("a new stamp on each packet", |packet, place| restamp(packet, STEP * place)),
];
const MARKERS: [(&str, Habit); 2] =
    [("a marker", |_, _| {}), ("no marker", |packet, _| packet.is_marked = false)];

fn sent(index: u16, habits: &[Habit]) -> Vec<Packet> {
    let mut packets = press(index);
    for (packet, place) in packets.iter_mut().zip(0..) {
        habits.iter().for_each(|habit| habit(packet, place));
    }
    packets
}

/// Two quick presses of one key, from each kind of sender.
fn senders() -> impl Iterator<Item = (String, Vec<Packet>)> {
    STAMPS.into_iter().flat_map(|(stamps, stamp)| {
        MARKERS.map(|(markers, mark)| {
            let packets = [0, 1].map(|index| sent(index, &[stamp, mark])).concat();
            (format!("{stamps} and {markers}"), packets)
        })
    })
}

#[test]
fn three_ends_are_one_press_whatever_the_last_ones_timestamp() {
    for by in [1, STEP, 4 * STEP, 8000, 100_000] {
        let mut packets = press(0);
        restamp(&mut packets[5], by);
        assert_eq!([keys(&packets), keys(&packets[3..])], ["*", "*"], "{by}");
    }
}

#[test]
fn and_whatever_else_differs_in_it() {
    let habits: [fn(&mut Packet); 4] = [
        |last| last.duration += STEP as u16,
        |last| last.duration = 0,
        |last| last.is_marked = true,
        |last| restamp(last, (5 * STEP).wrapping_neg()),
    ];
    for (index, habit) in habits.into_iter().enumerate() {
        let mut packets = press(0);
        restamp(&mut packets[5], 4 * STEP);
        habit(&mut packets[5]);
        assert_eq!([keys(&packets), keys(&packets[3..])], ["*", "*"], "{index}");
    }
    let mut packets = press(0);
    let sequence = packets[5].sequence.wrapping_add(1);
    packets.push(Packet { sequence, timestamp: 1000, ..packets[5] });
    assert_eq!(keys(&packets), "*");
}

#[test]
fn two_quick_presses_are_two_whichever_two_packets_are_lost() {
    for (sender, packets) in senders() {
        assert_eq!([keys(&packets[..6]), keys(&packets)], ["*", "**"], "{sender}");
        for lost in (0..12).flat_map(|one| (0..=one).map(move |other| [one, other])) {
            let left = (0..12).filter(|place| !lost.contains(place)).map(|place| &packets[place]);
            assert_eq!(keys(left), "**", "{sender}, without {lost:?}");
        }
    }
}

#[test]
fn a_press_needs_neither_its_start_nor_its_end() {
    for (sender, packets) in senders() {
        for lost in [0..3, 3..6, 6..9, 9..12] {
            let left = packets[..lost.start].iter().chain(&packets[lost.end..]);
            assert_eq!(keys(left), "**", "{sender}, without {lost:?}");
        }
    }
    assert_eq!(keys(press(0)[3..].iter().chain(&press(1)[3..])), "**");
}

#[test]
fn a_packet_that_is_late_or_repeated_is_no_press() {
    for (sender, packets) in senders() {
        for (from, to) in (0..12).flat_map(|from| (from..12).map(move |to| (from, to))) {
            let (mut late, mut repeated) = (packets.clone(), packets.clone());
            late[from..=to].rotate_left(1);
            repeated.insert(to + 1, packets[from]);
            assert_eq!([keys(&late), keys(&repeated)], ["**"; 2], "{sender}: {from} after {to}");
        }
    }
    let mut dialled: Vec<Packet> = (0..6).flat_map(press).collect();
    dialled[6..].iter_mut().for_each(|packet| packet.event = 5);
    dialled.push(dialled[5]);
    assert_eq!(keys(&dialled), "*55555");
}

#[test]
fn the_segments_of_a_long_press_are_one() {
    let parts = [(0, 160), (0, 0xffff), (1, 160), (1, 0xffff), (2, 160), (2, 320)];
    let mut packets = press(0);
    for (place, (packet, (segment, duration))) in packets.iter_mut().zip(parts).enumerate() {
        restamp(packet, segment * 0xffff);
        (packet.duration, packet.is_end) = (duration, place == 5);
    }
    for lost in 0..6 {
        assert_eq!(keys(packets[..lost].iter().chain(&packets[lost + 1..])), "*", "{lost}");
    }
    assert_eq!(keys(packets.iter().chain(&press(120))), "**");
}

#[test]
fn other_habits_make_no_more_presses() {
    let each = STAMPS[2].1;
    let habits: [&[Habit]; 3] = [
        &[each, |packet, _| packet.duration = STEP as u16],
        &[each, |packet, _| packet.is_marked = true],
        &[each, |packet, _| packet.duration -= STEP as u16],
    ];
    for (index, habits) in habits.into_iter().enumerate() {
        assert_eq!(keys(&[sent(0, habits), sent(1, habits)].concat()), "**", "{index}");
    }
}

#[test]
fn a_lone_end_after_a_pause_is_a_press() {
    let (mut detector, mut end) = (Detector::default(), press(0)[3]);
    for second in 0..3 {
        assert_eq!(detector.detect(&end.encode(), Duration::from_secs(second)), Some('*'));
        end.sequence = end.sequence.wrapping_add(1);
        restamp(&mut end, 8000);
    }
}
