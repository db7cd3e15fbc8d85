//! Listening to a recording.

use floorcast_rig::{Member, Namespace, eventually};
use serde_json::json;

use super::page::Page;
use crate::bed::{LOOPBACK, start};
use crate::{Outcome, tests};

tests! {
    a_burst_is_listed_and_played [Kernel, Chromium],
}

fn a_burst_is_listed_and_played() -> Outcome {
    let (host, dir) = (Namespace::new()?, tempfile::tempdir()?);
    let gateway =
        start(&host, &format!("--dataplane socket --recording-dir {}", dir.path().display()))?;
    let call = json!({"group": "sip:g@test", "record": true, "codec": {"name": "PCMU"}, "floor": {"t1_ms": 600_000}});
    gateway.put("/v1/calls/c", &call)?;
    let join = |name| Member::join(&gateway, &host, LOOPBACK, "c", name, json!({}));
    let (talker, listener) = (join("engine-12")?, join("ladder-7")?);
    talker.take_floor()?;
    // Half a second of G.711, which needs no library to decode.
    for sequence in 0..25 {
        let header = [0x8000_0000 | sequence, 160 * sequence, 1].map(u32::to_be_bytes).concat();
        talker.say(&[header, [0x20, 0xa0].repeat(80)].concat())?;
        listener.hear()?;
    }
    talker.release()?;
    eventually("the burst is recorded", || {
        Ok((gateway.get("/v1/recordings")?["recordings"][0]["wav"] == true).then_some(()))
    })?;

    let mut page = Page::open(&host, &gateway)?;
    page.click("#calls tr", "sip:g@test")?;
    page.shows("#recordings li", &["engine-12"])?;
    page.click("#recordings button", "Play")?;
    page.until("document.querySelector('audio').currentTime > 0.2")?;
    page.photograph("playback")?;

    let downloads = page.browser.profile.path().join("downloads");
    let behaviour = json!({"behavior": "allow", "downloadPath": downloads});
    page.browser.ask("Page.setDownloadBehavior", behaviour)?;
    page.click("#recordings button", "pcap")?;
    eventually("the packets are saved", || {
        let mut files = std::fs::read_dir(&downloads).into_iter().flatten().flatten();
        let whole = files.find(|file| file.path().extension().is_some_and(|own| own == "pcap"));
        Ok(whole.filter(|file| file.metadata().is_ok_and(|own| own.len() > 25 * 160)))
    })?;
    page.finish(&[])
}
