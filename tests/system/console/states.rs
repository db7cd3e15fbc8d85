//! When there is nothing to show, or the page may not show it.

use floorcast_rig::{Gateway, Namespace};
use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::json;

use super::page::Page;
use super::scene::start_talking;
use crate::bed::start;
use crate::cluster::lan::{Lan, TOKEN};
use crate::{Outcome, tests};

tests! {
    an_empty_gateway_is_lost_and_found_again [Kernel, Chromium],
    a_standby_asks_for_the_token_and_names_the_active_node [Kernel, Chromium, Etcd],
}

fn an_empty_gateway_is_lost_and_found_again() -> Outcome {
    let host = Namespace::new()?;
    let mut gateway = start(&host, "--dataplane socket")?;
    let mut page = Page::open(&host, &gateway)?;
    page.shows("#no-calls", &["No calls"])?;
    page.shows("#standing", &["Live"])?;
    page.photograph("empty")?;

    start_talking(&gateway, "before")?;
    page.click("#calls tr", "before")?;
    page.shows("#floor button:enabled", &["Revoke"])?;
    gateway.end(SIGKILL)?;
    page.shows("#banner", &["Connection lost"])?;
    page.shows("#floor button:disabled", &["Revoke"])?;
    page.photograph("lost")?;

    let mut again = host.command(crate::BINARY);
    again.args(["run", "--dataplane", "socket", "--api-listen", &gateway.address.to_string()]);
    let gateway = Gateway::start(&mut again, &host, None)?;
    start_talking(&gateway, "after")?;
    page.shows("#calls tr:only-child", &["after"])?;
    page.shows("#no-call", &["before", "not running"])?;
    page.shows("body[data-stream=open]", &[])?;
    page.lacks("#banner", &[])?;
    page.finish(&["net::ERR_", "/v1/calls/before"])
}

fn a_standby_asks_for_the_token_and_names_the_active_node() -> Outcome {
    let mut lan = Lan::new(&["198.18.0.10"])?;
    (0..2).try_for_each(|_| lan.add_node())?;
    let (active, standby) = (&lan.nodes[0], &lan.nodes[1]);
    let status = |path| {
        active.host.within(|| {
            floorcast_client::Api::new("127.0.0.1:7380", None)
                .send("GET", path, "")
                .map(|own| own.status)
        })
    };
    for path in ["/v1/overview", "/v1/events"] {
        assert_eq!(status(path)?, 401, "{path}");
    }

    for path in ["/console/package.json", "/console/../v1/status"] {
        assert!(matches!(status(path)?, 401 | 404), "{path}");
    }

    let mut page = Page::open(&standby.host, &standby.gateway)?;
    page.shows("#sign-in", &["API token"])?;
    for (token, why) in [("t\u{f6}ken \u{2603}", "ASCII"), ("not-the-token-at-all", "not accepted")]
    {
        page.enter(token)?;
        page.shows("#sign-in", &[why])?;
    }
    page.photograph("token")?;
    page.enter(TOKEN)?;
    page.shows("#banner", &["Standby", "198.18.0.10", "198.18.1.1"])?;
    page.photograph("standby")?;
    page.load()?;
    page.shows("#banner", &["Standby"])?;
    assert_eq!(
        page.evaluate("[sessionStorage.length, localStorage.length, document.cookie]")?,
        json!([1, 0, ""])
    );
    assert!(!page.requests().any(|url| url.contains(TOKEN)));

    lan.nodes[0].gateway.end(SIGTERM)?;
    page.shows("#standing", &["Live"])?;
    page.shows("body[data-stream=open]", &[])?;
    page.click("header button", "Sign out")?;
    page.shows("#sign-in", &[])?;
    assert_eq!(page.evaluate("sessionStorage.length")?, 0);
    page.finish(&["status of 401", "status of 503"])
}
