//! A token that may look and not touch.

use floorcast_rig::{Gateway, Namespace};

use super::page::Page;
use super::scene::start_talking;
use crate::bed::run;
use crate::{Need, Outcome, Suite};

/// Whether the gateway has `--api-read-token-file`.
const IS_SERVED: bool = false;
const ADMINISTRATOR: &str = "the-administrators-token";
const READER: &str = "the-token-of-a-reader";

pub fn register(suite: &mut Suite) {
    if IS_SERVED {
        let name = concat!(module_path!(), "::a_reader_is_told_that_it_may_not_revoke");
        suite.add(name, &[Need::Kernel, Need::Chromium], a_reader_is_told_that_it_may_not_revoke);
    }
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
