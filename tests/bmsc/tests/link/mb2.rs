//! Each MB2-C procedure, against the BM-SC.

use std::time::Duration;

use floorcast_diameter::mb2::{Answer, Notification, Qos, Request};
use floorcast_diameter::{Event, Failure, Refusal};

use crate::bed::{Gateway, QOS};

#[test]
fn tmgis_are_allocated_refreshed_and_given_back() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let allocated = gateway.ask(Request::Allocate { count: 2 });
    let (tmgis, lifetime) = (bmsc.tmgis(), Duration::from_hours(1));
    let [first, second] = tmgis[..] else { panic!("{tmgis:?}") };
    assert_eq!(allocated, Ok(Answer::Allocated { tmgis: tmgis.clone(), lifetime }));

    assert_eq!(gateway.ask(Request::Deallocate(vec![first])), Ok(Answer::Deallocated(vec![first])));
    let lifetime = Duration::from_hours(50);
    bmsc.set_tmgi_lifetime(lifetime);
    let renewed = gateway.ask(Request::Refresh(tmgis.clone()));
    assert_eq!(renewed, Ok(Answer::Allocated { tmgis: vec![second], lifetime }));

    assert_eq!(gateway.ask(Request::Deallocate(tmgis)), Ok(Answer::Deallocated(vec![second])));
    let unknown = gateway.ask(Request::Refresh(vec![second])).unwrap_err();
    assert_eq!(unknown.to_string(), "refused: TMGI-Allocation-Result 0x8, unknown TMGI");
}

#[test]
fn a_bearer_is_started_updated_and_stopped() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let (bearer, tunnel) = gateway.start_bearer(&[1, 2]);
    let running = bmsc.bearers().remove(0);
    assert_eq!((running.id, running.tunnel, running.qos), (bearer, tunnel, QOS));

    let overlapping = Request::Start { tmgi: Some(bearer.tmgi), areas: vec![2], qos: QOS };
    assert_eq!(gateway.ask(overlapping), Err(Failure::Refused(Refusal::Bearer(1 << 5))));

    let (areas, urgent) = (Vec::from_iter(1000..1256), Qos { priority: 1, ..QOS });
    let update = Request::Update { bearer, areas: Some(areas.clone()), qos: Some(urgent) };
    assert_eq!(gateway.ask(update.clone()), Ok(Answer::Updated));
    let running = bmsc.bearers().remove(0);
    assert_eq!((running.areas, running.qos), (areas, urgent));
    assert_eq!(bmsc.requests().last(), Some(&update));

    assert_eq!(gateway.ask(Request::Stop(bearer)), Ok(Answer::Stopped));
    assert_eq!((bmsc.bearers(), bmsc.tmgis()), (vec![], vec![bearer.tmgi]));
}

#[test]
fn refusals_give_their_cause_and_leave_the_link_up() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let (bearer, _) = gateway.start_bearer(&[1]);
    bmsc.refuse(true);
    for (request, refusal) in [
        (Request::Allocate { count: 1 }, Refusal::Allocation(4)),
        (Request::Start { tmgi: None, areas: vec![1], qos: QOS }, Refusal::Bearer(4)),
        (Request::Deallocate(vec![bearer.tmgi]), Refusal::Deallocation(2)),
    ] {
        assert_eq!(gateway.ask(request), Err(Failure::Refused(refusal)));
    }
    bmsc.refuse(false);
    assert_eq!(gateway.ask(Request::Stop(bearer)), Ok(Answer::Stopped));
}

#[test]
fn invalid_requests_never_leave() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let start = |areas, qos| Request::Start { tmgi: None, areas, qos };
    for request in [
        Request::Allocate { count: 0 },
        Request::Deallocate(vec![]),
        Request::Refresh(vec![[1; 6]; 4000]),
        start(vec![], QOS),
        start(vec![1; 257], QOS),
        start(vec![1], Qos { priority: 0, ..QOS }),
    ] {
        assert!(matches!(gateway.ask(request), Err(Failure::Invalid(_))));
    }
    assert_eq!(gateway.ask(Request::Heartbeat), Ok(Answer::Alive));
    assert_eq!(bmsc.requests(), [Request::Heartbeat]);
}

#[test]
fn a_terminated_bearer_and_an_expired_tmgi_are_notified() {
    let (gateway, bmsc) = Gateway::with_bmsc();
    let (bearer, _) = gateway.start_bearer(&[1]);
    assert!(bmsc.terminate(bearer));
    assert_eq!(gateway.next(), Event::Notification(Notification::BearerTerminated(bearer)));

    bmsc.set_tmgi_lifetime(Duration::from_millis(20));
    let (brief, _) = gateway.start_bearer(&[2]);
    assert_eq!(gateway.next(), Event::Notification(Notification::TmgiExpired(brief.tmgi)));
    assert_eq!((bmsc.bearers(), bmsc.tmgis()), (vec![], vec![bearer.tmgi]));
}
