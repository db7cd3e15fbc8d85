use floorcast_core::Stamp;
use floorcast_core::event::Ending;
use floorcast_core::floor::Level;

use super::*;

fn clock() -> Clock {
    Clock { origin: Stamp::default() }
}

fn at(ms: u64) -> Time {
    Time::default() + Duration::from_millis(ms)
}

fn note(sorter: &mut Sorter, what: Happening, ms: u64) {
    let event = Event { what, call: "c".parse().unwrap(), leg: "a".parse().ok(), user: None };
    let tail = Duration::from_millis(200);
    let voice = Some(Voice { leg: LegId(1), coding: None, ssrc: None });
    let note = Note { event, at: at(ms), group: None, tail, is_encrypted: false, voice };
    sorter.handle_note(note, clock());
}

fn say(sorter: &mut Sorter, times: &[u64]) {
    let (from, to) = ("192.0.2.1:1".parse().unwrap(), "192.0.2.2:2".parse().unwrap());
    for &ms in times {
        sorter.handle_packet(Tapped { at: at(ms), leg: LegId(1), from, to, payload: vec![] });
    }
}

fn takes(sorter: &mut Sorter, ms: u64) -> Vec<(Reason, usize)> {
    sorter.sweep(at(ms), clock());
    let take = |done| if let Done::Take(take) = done { Some(take) } else { None };
    let takes = std::iter::from_fn(|| sorter.poll()).filter_map(take);
    takes.map(|take| (take.talk.reason, take.packets.len())).collect()
}

const GRANTED: Happening = Happening::Granted(Rank { level: Level::Normal, priority: 0 });
const RELEASED: Happening = Happening::Released { reason: Ending::Release };

#[test]
fn packets_go_to_the_burst_of_their_time_whichever_comes_first() {
    let mut sorter = Sorter::default();
    say(&mut sorter, &[10]);
    note(&mut sorter, GRANTED, 5);
    note(&mut sorter, RELEASED, 30);
    say(&mut sorter, &[25, 40, 61]);
    note(&mut sorter, GRANTED, 60);
    note(&mut sorter, Happening::CallEnded, 70);
    assert_eq!(takes(&mut sorter, 1000), [(Reason::Release, 3), (Reason::CallEnded, 1)]);
    assert_eq!(takes(&mut sorter, 9000), []);
    assert!(sorter.is_idle() && sorter.bytes == 0);
}

#[test]
fn a_long_burst_is_kept_in_parts() {
    let mut sorter = Sorter::default();
    note(&mut sorter, GRANTED, 0);
    say(&mut sorter, &[1, 299_999, 300_000]);
    assert_eq!(takes(&mut sorter, 301_000), [(Reason::Continued, 2)]);
    note(&mut sorter, RELEASED, 400_000);
    assert_eq!(takes(&mut sorter, 401_000), [(Reason::Release, 1)]);
}
