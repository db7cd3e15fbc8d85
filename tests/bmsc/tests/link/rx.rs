//! Each Rx procedure, against the PCRF.

use floorcast_bmsc::{PccRule, Pcrf};
use floorcast_diameter::dictionary::avp;
use floorcast_diameter::rx::{Answer, BearerEvent, Notification, Request, Session};
use floorcast_diameter::{Application, Event, Failure, Message, Refusal, Rx, Settings};

use crate::bed::{Gateway, session, settings};

pub fn start() -> (Gateway<Rx>, Pcrf) {
    let pcrf = Pcrf::start(([127, 0, 0, 1], 0).into()).unwrap();
    (Gateway::up(settings(pcrf.address())), pcrf)
}

#[test]
fn a_session_is_modified_and_released_by_a_later_link() {
    let (gateway, pcrf) = start();
    let leg = session(u64::MAX - 1, "198.18.0.2", "198.18.0.1");
    assert_eq!(gateway.ask(Request::Create(leg.clone())), Ok(Answer::Authorised));
    let known = pcrf.sessions().remove(0);
    assert_eq!((known.ue, known.priority, &known.subscriber), (leg.ue, 3, &leg.subscriber));
    assert_eq!(known.flows.len(), 4);
    assert_eq!(pcrf.rules(&known.id), [PccRule { qci: 1, flows: known.flows, bit_rate: 49_000 }]);
    gateway.stop();

    let gateway = Gateway::<Rx>::up(settings(pcrf.address()));
    let emergency = Request::Modify(Session { priority: 15, ..leg });
    assert_eq!(gateway.ask(emergency.clone()), Ok(Answer::Authorised));
    assert_eq!(Vec::from_iter(pcrf.sessions().iter().map(|known| known.priority)), [15]);
    assert_eq!(gateway.ask(Request::Release(leg.id)), Ok(Answer::Released));
    assert_eq!(pcrf.sessions(), []);
    assert_eq!(gateway.ask(emergency), Err(Failure::Refused(Refusal::Result(5002))));
}

#[test]
fn refusals_and_restarts_are_reported() {
    let (gateway, pcrf) = start();
    let mixed = Request::Create(session(1, "2001:db8::2", "198.18.0.1"));
    assert!(matches!(gateway.ask(mixed), Err(Failure::Invalid(_))));
    pcrf.refuse(true);
    let sound = Request::Create(session(1, "2001:db8::2", "2001:db8::1"));
    assert_eq!(gateway.ask(sound), Err(Failure::Refused(Refusal::Experimental(5063))));
    pcrf.restart();
    assert_eq!([gateway.next_but_down(), gateway.next()], [Event::Restarted, Event::Up]);
}

#[test]
fn requests_of_the_pcrf_are_reported_for_our_own_sessions() {
    let (gateway, pcrf) = start();
    let leg = session(5 << 32 | 9, "198.18.0.2", "198.18.0.1");
    let (session, event) = (leg.id, BearerEvent::Lost);
    gateway.ask(Request::Create(leg)).unwrap();
    let id = pcrf.sessions().remove(0).id;
    pcrf.abort("another.example;5;9");
    pcrf.report(&id, 2);
    pcrf.abort(&id);
    let news = [
        Notification::Bearer { session, event },
        Notification::Aborted { session, cause: Some(0) },
    ];
    assert_eq!([gateway.next(), gateway.next()], news.map(Event::Notification));
}

/// Rx with a component of the type `application` in each request.
#[derive(Debug, PartialEq)]
struct WithApplication;

impl Application for WithApplication {
    const ID: u32 = Rx::ID;
    type Request = Request;
    type Answer = Answer;
    type Notification = Notification;

    fn write(request: &Request, settings: &Settings, unique: u64) -> Result<Message, Failure> {
        let component = avp::MEDIA_COMPONENT_DESCRIPTION.group([avp::MEDIA_TYPE.u32(3)]);
        Ok(Rx::write(request, settings, unique)?.with([component]))
    }

    fn read(request: &Request, answer: &Message) -> Result<Answer, Failure> {
        Rx::read(request, answer)
    }

    fn serve(request: &Message, settings: &Settings) -> (Message, Vec<Notification>) {
        Rx::serve(request, settings)
    }
}

#[test]
fn the_pcrf_refuses_a_whole_request_for_one_component_as_open5gs_does() {
    let pcrf = Pcrf::start(([127, 0, 0, 1], 0).into()).unwrap();
    let gateway = Gateway::<WithApplication>::up(settings(pcrf.address()));
    let answer = gateway.ask(Request::Create(session(1, "198.18.0.2", "198.18.0.1")));
    assert_eq!(answer, Err(Failure::Refused(Refusal::Experimental(5004))));
    assert_eq!(pcrf.sessions(), []);
}
