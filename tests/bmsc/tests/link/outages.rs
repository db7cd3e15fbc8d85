//! The link when its peer restarts, vanishes or lags, and when it is dropped.

use std::time::Duration;

use floorcast_bmsc::{Bmsc, Presence};
use floorcast_diameter::mb2::{Answer, Request};
use floorcast_diameter::{
    EVENT_QUEUE, Event, Failure, Link, MOST_IN_FLIGHT, Mb2, Reason, Settings,
};

use crate::bed::{Gateway, settings};

#[test]
fn a_restart_is_reported_once_and_before_the_link_is_up() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let (bearer, _) = gateway.start_bearer(&[1]);
    bmsc.restart();
    assert!(matches!(gateway.next(), Event::Down(Reason::Transport(_))));
    assert_eq!([gateway.next(), gateway.next()], [Event::Restarted, Event::Up]);
    assert!(matches!(gateway.ask(Request::Stop(bearer)), Err(Failure::Refused(_))));
    assert_eq!(gateway.stop(), [Event::Down(Reason::Shutdown)]);
}

#[test]
fn a_closed_connection_fails_requests_and_is_made_again() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let (bearer, _) = gateway.start_bearer(&[1]);
    bmsc.set_presence(Presence::Closed);
    assert!(matches!(gateway.next(), Event::Down(Reason::Transport(_))));
    gateway.link.send(1, Request::Heartbeat).unwrap();
    assert_eq!(gateway.next_but_down(), Event::Answer { tag: 1, result: Err(Failure::LinkDown) });
    bmsc.set_presence(Presence::Serving);
    assert_eq!(gateway.next_but_down(), Event::Up);
    assert_eq!(gateway.ask(Request::Stop(bearer)), Ok(Answer::Stopped));
}

#[test]
fn the_watchdog_finds_a_silent_peer() {
    let bmsc = Bmsc::start(Default::default()).unwrap();
    let watchdog = Duration::from_millis(300);
    let gateway = Gateway::<Mb2>::up(Settings { watchdog, ..settings(bmsc.address()) });
    bmsc.set_presence(Presence::Silent);
    assert_eq!(gateway.next(), Event::Down(Reason::Silent));
    bmsc.set_presence(Presence::Serving);
    assert_eq!(gateway.next_but_down(), Event::Up);
}

#[test]
fn an_unanswered_request_times_out_and_its_late_answer_is_dropped() {
    let bmsc = Bmsc::start(Default::default()).unwrap();
    let request_timeout = Duration::from_secs(2);
    let gateway = Gateway::<Mb2>::up(Settings { request_timeout, ..settings(bmsc.address()) });
    bmsc.set_presence(Presence::Silent);
    assert_eq!(gateway.ask(Request::Allocate { count: 1 }), Err(Failure::TimedOut));
    bmsc.set_presence(Presence::Serving);
    assert_eq!(gateway.stop(), [Event::Down(Reason::Shutdown)]);
    assert_eq!(bmsc.tmgis().len(), 1);
}

#[test]
fn requests_beyond_the_limit_are_busy_and_each_has_one_answer() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let most = MOST_IN_FLIGHT as u64;
    bmsc.set_presence(Presence::Silent);
    (0..most + 3).for_each(|tag| gateway.link.send(tag, Request::Heartbeat).unwrap());
    for tag in most..most + 3 {
        assert_eq!(gateway.next(), Event::Answer { tag, result: Err(Failure::Busy) });
    }
    bmsc.set_presence(Presence::Serving);
    for tag in 0..most {
        assert_eq!(gateway.next(), Event::Answer { tag, result: Ok(Answer::Alive) });
    }
    assert_eq!(gateway.stop(), [Event::Down(Reason::Shutdown)]);
}

#[test]
fn unread_events_are_bounded_and_an_ended_runtime_still_answers() {
    let bmsc = Bmsc::start(Default::default()).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (link, mut events) = {
        let _inside = runtime.enter();
        Link::<Mb2>::start(settings(bmsc.address()))
    };
    (0..EVENT_QUEUE as u64).for_each(|tag| link.send(tag, Request::Heartbeat).unwrap());
    assert_eq!(link.send(0, Request::Heartbeat), Err(Failure::Busy));
    drop(runtime);
    let events: Vec<_> = std::iter::from_fn(|| events.try_recv().ok()).collect();
    let is_lost =
        |event: &&Event<Mb2>| matches!(event, Event::Answer { result: Err(Failure::LinkDown), .. });
    assert_eq!(
        (events.len(), events.iter().filter(is_lost).count()),
        (EVENT_QUEUE, MOST_IN_FLIGHT)
    );
}

#[test]
fn a_peer_without_the_application_is_not_used() {
    let pcrf = floorcast_bmsc::Pcrf::start(([127, 0, 0, 1], 0).into()).unwrap();
    let gateway = Gateway::<Mb2>::start(settings(pcrf.address()));
    assert_eq!(gateway.next(), Event::Down(Reason::Capabilities(5010)));
}
