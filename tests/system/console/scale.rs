//! A gateway that is full.

use std::fmt::Write;

use floorcast_rig::Namespace;
use serde_json::json;

use super::page::Page;
use super::scene::listener;
use crate::bed::start;
use crate::{Outcome, tests};

tests! {
    ten_thousand_calls_are_ranked_and_searched [Kernel, Chromium],
}

fn ten_thousand_calls_are_ranked_and_searched() -> Outcome {
    let (host, file) = (Namespace::new()?, tempfile::NamedTempFile::new()?);
    let mut calls = String::new();
    for number in 0..10_000 {
        writeln!(calls, "[calls.tg-{number:04}]\ngroup = 'sip:talkgroup-{number}@test'")?;
        if number > 9990 {
            writeln!(calls, "floor = {{t1_ms = 600000, t2_ms = 600000}}")?;
        }
    }
    std::fs::write(&file, calls)?;
    let gateway = start(&host, &format!("--dataplane socket --config {}", file.path().display()))?;
    for (number, level) in [(9997, "normal"), (9998, "imminent_peril"), (9999, "emergency")] {
        let (path, user) = (format!("/v1/calls/tg-{number}"), format!("sip:Unit-{number}@test"));
        let leg = json!({"user": user, "media": format!("127.0.0.1:{number}"), "level": level});
        gateway.put(&format!("{path}/legs/a"), &leg)?;
        gateway.put(&format!("{path}/legs/b"), &listener())?;
        let request = json!({"leg": "a", "level": level});
        gateway.send("POST", &format!("{path}/floor/request"), request)?.ok()?;
    }

    let overview = gateway.get("/v1/overview?only=active&limit=2")?;
    assert_eq!([&overview["totals"]["calls"], &overview["matching"]], [10_000, 3]);
    assert_eq!(overview["calls"].as_array().map(Vec::len), Some(2));
    for query in ["limit=0", "limit=1001", "only=some", "sort=name"] {
        assert_eq!(gateway.send("GET", &format!("/v1/overview?{query}"), "")?.status, 400);
    }

    let mut page = Page::open(&host, &gateway)?;
    page.shows("#shown", &["100 of 10,000"])?;
    for (place, call) in ["tg-9999", "tg-9998", "tg-9997", "tg-0000"].iter().enumerate() {
        page.shows(&format!("#calls tr:nth-child({})", place + 1), &[call])?;
    }
    assert!(page.count("*")? < 2000);
    page.photograph("full")?;
    for (search, call) in [("talkgroup-7345@", "tg-7345"), ("unit-9997", "tg-9997")] {
        page.press("/")?;
        page.enter(search)?;
        page.shows("#calls tr:only-child", &[call])?;
        page.click("#calls tr", call)?;
        page.shows("#call-name", &[call])?;
    }
    // A search hides no emergency.
    page.shows("#alarms li", &["Emergency", "tg-9999"])?;
    page.press("/")?;
    page.enter("nothing like it")?;
    page.shows("#no-calls", &["No call matches"])?;
    page.press("Escape")?;
    page.click("#filters label", "Emergencies")?;
    page.shows("#calls tr:nth-child(2):last-child", &["tg-9998"])?;

    // It never lists the calls, nor follows the events of them all.
    let is_costly = |url: &&str| url.ends_with("/v1/events") || url.contains("/v1/calls?");
    assert_eq!(page.requests().find(is_costly), None);
    page.finish(&[])
}
