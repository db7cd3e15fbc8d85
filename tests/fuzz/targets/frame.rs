//! The data planes' reading of Ethernet, IP, UDP, RTP and Floor Request.
#![no_main]

use floorcast_plan::admit::{Action, DENY_LEN, Sender, Start};
use floorcast_plan::job::Envelope;
use floorcast_plan::parse;
use floorcast_plan::tables::{Call, Destination, Leg, Port, Row, Source, Tables};
use floorcast_wire::floor::{self, Kind};

/// A plan in which every source is the one leg.
#[derive(Default)]
struct Plan {
    call: Call,
    leg: Leg,
}

impl Tables for Plan {
    fn port(&self, _: u16) -> Option<&Port> {
        None
    }

    fn sender(&self, _: &Source) -> Option<u32> {
        Some(1)
    }

    fn call(&self, _: u32) -> Option<&Call> {
        Some(&self.call)
    }

    fn leg(&self, _: u32) -> Option<&Leg> {
        Some(&self.leg)
    }

    fn row(&self, _: u32) -> Option<&Row> {
        None
    }

    fn destination(&self, _: u32) -> Option<&Destination> {
        None
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(datagram) = parse::datagram(&bytes).filter(|datagram| datagram.is_sound) {
        assert!(usize::from(datagram.offset) + usize::from(datagram.len) <= bytes.len());
    }
    for role in [Port::MEDIA, Port::RTCP, Port::FLOOR] {
        let plan = Plan::default();
        plan.leg.refusal.set(Leg::ALWAYS_REFUSED);
        plan.leg.gate.until.set((role == Port::MEDIA).into());
        let mut start: Start =
            std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0xa5));
        let mut envelope = Envelope { len: bytes.len() as u32, ..Envelope::default() };
        let sender = Sender::find(&plan, role, Source { port: 2, ..Source::default() }).unwrap();
        let kinds = |datagram: &[u8]| {
            floor::messages(datagram).map(|message| message.unwrap().kind).collect::<Vec<_>>()
        };
        match sender.judge(&mut start, &mut envelope).action {
            Action::None => {}
            Action::Forward => assert!(role == Port::MEDIA && bytes.len() >= 12),
            // A plane answers only what the codec, too, reads as one Floor Request.
            Action::Answer => assert_eq!(
                [kinds(bytes), kinds(&start[..DENY_LEN])],
                [[Kind::Request], [Kind::Deny]]
            ),
        }
    }
});
