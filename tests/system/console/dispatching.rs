//! What a dispatcher sees of running calls, and does to them.

use std::time::Duration;

use floorcast_rig::{Namespace, eventually, rtp};
use floorcast_wire::floor::Kind;
use nix::sys::signal::SIGKILL;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use super::page::Page;
use super::scene::{FIREGROUND, Scene, listener, speak};
use crate::bed::start;
use crate::{Outcome, tests};

tests! {
    a_dispatcher_follows_and_controls_a_call [Kernel, Chromium],
    names_stay_text_and_the_keyboard_is_enough [Kernel, Chromium],
}

fn a_dispatcher_follows_and_controls_a_call() -> Outcome {
    let mut scene = Scene::new()?;
    let (gateway, [engine, ladder, rescue, battalion]) = (&scene.bed.gateway, &scene.crews);
    let (medic, patrol) = (&scene.others[0], &scene.others[1]);
    let mut page = Page::open(&scene.bed.network.gateway, gateway)?;
    page.shows("body[data-stream=open]", &[])?;
    medic.take_floor()?;
    for (unit, seconds) in [(battalion, 4), (ladder, 3), (battalion, 2), (rescue, 4)] {
        unit.take_floor()?;
        speak(&[unit, medic], seconds)?;
        unit.release()?;
        speak(&[medic], 1)?;
        await_idle(&scene)?;
    }
    engine.take_floor()?;
    patrol.take_floor()?;
    let _caller = scene.raise_emergency()?;
    for unit in [ladder, rescue] {
        speak(&[engine, medic, patrol], 2)?;
        unit.press()?;
        unit.expect(Kind::QueuePositionInfo)?;
    }

    page.shows("#alarms li", &["Emergency", "marine-5", "group:water-rescue"])?;
    page.shows("#alarms li", &["Alert", "marine-5"])?;
    page.shows("#calls tr:first-child", &["group:water-rescue", "Emergency"])?;
    page.shows("#calls tr", &[FIREGROUND, "engine-12", "0:", "1 bearer", "1 trunk"])?;
    page.click("#calls tr", FIREGROUND)?;
    page.shows("#floor li", &["Talking", "engine-12"])?;
    page.shows("#floor li:nth-child(2)", &["Queue 1", "ladder-7"])?;
    page.shows("#floor li:nth-child(3)", &["Queue 2", "rescue-3"])?;
    page.shows("#links li", &["Bearer", "city-centre", "232.1.0.1"])?;
    page.shows("#links li", &["Trunk", "north-site", "Up"])?;
    page.has(5, "#lanes .talk")?;
    page.has(2, "#lanes .wait")?;
    speak(&[engine, medic, patrol], 3)?;
    page.photograph("console")?;
    page.prefer("light")?;
    page.photograph("light")?;
    page.resize(700, 1400)?;
    page.photograph("narrow")?;
    page.resize(1440, 900)?;

    battalion.say(&rtp(2, 0))?;
    page.shows("#paths tr", &["xdp", "not talker"])?;
    eventually("a rate of packets is shown", || {
        engine.say(&rtp(1, 1000))?;
        let rates = "[...document.querySelectorAll('#paths .sent')].some(own => parseInt(own.textContent) > 0)";
        std::thread::sleep(Duration::from_millis(20));
        Ok((page.evaluate(rates)? == true).then_some(()))
    })?;

    page.click("#floor li:nth-child(3) button", "Cancel")?;
    page.lacks("#floor li", &["rescue-3"])?;
    page.click("#floor button", "Revoke")?;
    engine.expect(Kind::Revoke)?;
    engine.release()?;
    ladder.expect(Kind::Granted)?;
    page.shows("#floor li", &["Talking", "ladder-7"])?;
    page.shows("#lanes .revoked", &[])?;
    assert_eq!(gateway.get(&format!("/v1/calls/{FIREGROUND}/floor"))?["queue"], json!([]));

    // A group's emergency outlasts its call.
    gateway.delete("/v1/calls/group:water-rescue")?;
    scene.edge.end(SIGKILL)?;
    page.shows("#links li", &["north-site", "Down"])?;
    page.lacks("#calls tr", &["water-rescue"])?;
    page.shows("#alarms li", &["Emergency", "marine-5"])?;
    page.finish(&[])
}

fn await_idle(scene: &Scene) -> Outcome {
    eventually("the floor is idle", || {
        let floor = scene.bed.gateway.get(&format!("/v1/calls/{FIREGROUND}/floor"))?;
        Ok((floor["talkers"] == json!([])).then_some(()))
    })
}

fn names_stay_text_and_the_keyboard_is_enough() -> Outcome {
    const CALL: &str = "<img src=x onerror=alert(1)> &amp; 100% ?#\"'";
    const USER: &str = "sip:<script>alert(2)</script>\u{202e}<b>@test";
    let long = "W".repeat(128);
    let host = Namespace::new()?;
    let gateway = start(&host, "--dataplane socket")?;
    let path = format!("/v1/calls/{}%E2%80%AE", utf8_percent_encode(CALL, NON_ALPHANUMERIC));
    let call = json!({"group": USER, "floor": {"t1_ms": 600_000, "t2_ms": 600_000}});
    for path in [&path, &format!("/v1/calls/{long}"), "/v1/calls/__proto__"] {
        gateway.put(path, &call)?;
    }
    gateway.put(&format!("{path}/legs/listener"), &listener())?;
    for (leg, port, user) in [("%3Ci%3E", 5000, USER), (&long, 5002, &format!("sip:{long}"))] {
        let media = format!("127.0.0.1:{port}");
        let spec = json!({"user": user, "media": media, "level": "emergency", "queueing": true});
        let name = gateway.put(&format!("{path}/legs/{leg}"), &spec)?["name"].take();
        let request = json!({"leg": name, "level": "emergency"});
        gateway.send("POST", &format!("{path}/floor/request"), request)?.ok()?;
    }

    let mut page = Page::open(&host, &gateway)?;
    page.shows("#alarms li", &[CALL, "<script>alert(2)</script>"])?;
    for key in ["/", "ArrowDown", "ArrowDown"] {
        page.press(key)?;
    }
    page.shows("#call-name", &[&long])?;
    page.press("ArrowUp")?;
    page.shows("#call-name", &[CALL])?;
    page.shows("#floor li", &["Talking", &USER.replace('\u{202e}', "")])?;
    page.shows("#call-name", &[r"\u202e"])?;
    page.until("!document.body.outerHTML.includes('\u{202e}')")?;
    page.shows("#lanes li", &["<script>"])?;
    assert_eq!(page.count("body img, body script, body b, body i")?, 0);
    page.until("document.documentElement.scrollWidth <= innerWidth")?;
    page.photograph("names")?;
    // Markup is refused by the browser too, should the page ever try.
    let refusal =
        "try { document.createElement('p').innerHTML = '<b>' } catch (error) { error.name }";
    assert_eq!(page.evaluate(refusal)?, "TypeError");

    for key in ["Enter", "Tab", "Tab"] {
        page.press(key)?;
    }
    page.shows(":focus", &["Cut off"])?;
    page.press("Enter")?;
    page.lacks("#floor li", &["<script>"])?;
    assert_eq!(gateway.get(&format!("{path}/floor"))?["talkers"][0]["leg"], long);
    page.finish(&["TrustedHTML"])
}
