//! A token that may look and not touch.

use floorcast_rig::{Gateway, Namespace};

use super::page::Page;
use super::scene::start_talking;
use crate::bed::run;
use crate::{Outcome, tests};

const ADMINISTRATOR: &str = "the-administrators-token";
const READER: &str = "the-token-of-a-reader";

tests! {
    a_reader_is_told_that_it_may_not_revoke [Kernel, Chromium],
}

fn a_reader_is_told_that_it_may_not_revoke() -> Outcome {
    let (host, dir) = (Namespace::new()?, tempfile::tempdir()?);
    std::fs::write(dir.path().join("all"), ADMINISTRATOR)?;
    std::fs::write(dir.path().join("read"), READER)?;
    let mut command =
        run(&host, "--dataplane socket --api-token-file all --api-read-token-file read");
    let gateway = Gateway::start(command.current_dir(&dir), &host, Some(ADMINISTRATOR))?;
    start_talking(&gateway, "fireground")?;

    let mut page = Page::open(&host, &gateway)?;
    page.shows("#sign-in", &[])?;
    page.enter(READER)?;
    page.click("#calls tr", "fireground")?;
    page.click("#floor button", "Cut off")?;
    page.shows("#outcome", &["Not allowed", "administrator's token"])?;
    page.photograph("read-only")?;
    assert_eq!(gateway.get("/v1/calls/fireground/floor")?["talkers"][0]["leg"], "a");
    page.finish(&["status of 401", "status of 403"])
}
