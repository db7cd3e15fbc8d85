//! Every command that drives a running gateway. A new route needs only a row here.

use serde_json::{Value, json};

use super::action::Action;
use super::special;
use super::view::View::{Drawn, List};
use super::view::{items, leaves, record, table};
use crate::import::Kind;

pub const NOUNS: &[(&str, &str)] = &[
    ("call", "List, show, create and end calls"),
    ("leg", "List, show, add and remove a call's legs"),
    ("bearer", "List, show, add and remove a call's MBMS bearers"),
    ("user", "List, show, add, change and remove users"),
    ("group", "List, show, add, change and remove groups, and cancel their emergencies"),
    ("member", "List, show, add, change and remove a group's members"),
    ("mbms", "Manage MBMS bearers by area, and clients' locations"),
    ("btrunc", "Stand in for B-TrunC's HSS and radio side"),
    ("recording", "List, show and remove this node's recordings"),
];

const CALL: &str = "/v1/calls/{call}";
const LEG: &str = "/v1/calls/{call}/legs/{leg}";
const BEARER: &str = "/v1/calls/{call}/bearers/{bearer}";
const USER: &str = "/v1/users/{user}";
const GROUP: &str = "/v1/groups/{group}";
const MEMBER: &str = "/v1/groups/{group}/members/{member}";
const MANAGED: &str = "/v1/mbms/bearers/{bearer}";
const LISTENING: &str = "/v1/mbms/clients/{id}/listening/{bearer}";
const AFFILIATION: &str = "/v1/users/{user}/affiliations/{group}";

#[rustfmt::skip]
pub static ACTIONS: &[Action] = &[
    Action::new("status", "GET", "/v1/status", "Show how a running gateway is doing").shown(Drawn(status)),

    Action::new("overview", "GET", "/v1/overview", "Show totals, emergencies and the busiest calls"),
    Action::new("call list", "GET", "/v1/calls", "List the calls")
        .shown(List("calls", &["name", "group", "legs leg_count", "talking talkers.leg", "waiting queue.leg"])),
    Action::new("call show", "GET", CALL, "Show a call"),
    Action::new("call create", "PUT", CALL, "Create a call").creating(&["group"]),
    Action::new("call end", "DELETE", CALL, "End a call"),

    Action::new("leg list", "GET", "/v1/calls/{call}/legs", "List a call's legs")
        .shown(List("legs", &["name", "user", "client sends_media_to", "media", "floor", "path", "delivery"])),
    Action::new("leg show", "GET", LEG, "Show a leg"),
    Action::new("leg add", "PUT", LEG, "Add a leg, given its user's name or ID and the client's IP:PORT for voice")
        .creating(&["user", "media"]),
    Action::new("leg rx", "GET", "/v1/calls/{call}/legs/{leg}/rx", "Show a leg's Rx session"),
    Action::new("leg remove", "DELETE", LEG, "Remove a leg"),

    Action::new("bearer list", "GET", "/v1/calls/{call}/bearers", "List a call's bearers")
        .shown(List("bearers", &["name", "tmgi", "multicast", "port media_port", "bmsc", "path", "listeners", "mapped"])),
    Action::new("bearer show", "GET", BEARER, "Show a bearer"),
    Action::new("bearer add", "PUT", BEARER, "Put a call on a bearer").creating(&["tmgi", "multicast", "media_port"]),
    Action::new("bearer remove", "DELETE", BEARER, "Take a call off a bearer"),

    Action::new("user list", "GET", "/v1/users", "List the users")
        .shown(List("users", &["name", "id", "alias", "enabled", "dispatcher", "affiliated"])),
    Action::new("user show", "GET", USER, "Show a user"),
    Action::new("user add", "PUT", USER, "Add a user").creating(&["id"]),
    Action::new("user set", "PATCH", USER, "Change some of a user's fields; FIELD= is the default").patching(Kind::Users),
    Action::new("user remove", "DELETE", USER, "Remove a user"),

    Action::new("group list", "GET", "/v1/groups", "List the groups")
        .shown(List("groups", &["name", "id", "model", "enabled", "members member_count", "level"])),
    Action::new("group show", "GET", GROUP, "Show a group"),
    Action::new("group add", "PUT", GROUP, "Add a group").creating(&["id"]),
    Action::new("group set", "PATCH", GROUP, "Change some of a group's fields; FIELD= is the default").patching(Kind::Groups),
    Action::new("group remove", "DELETE", GROUP, "Remove a group"),
    Action::new("group cancel-emergency", "DELETE", "/v1/groups/{group}/condition", "Cancel a group's emergency or imminent peril"),
    Action::new("group cancel-alert", "DELETE", "/v1/groups/{group}/alerts/{user}", "Cancel a user's emergency alert"),

    Action::new("member list", "GET", GROUP, "List a group's members")
        .shown(List("members", &["user", "priority", "type participant_type", "receive_only", "required"])),
    Action::new("member show", "GET", MEMBER, "Show a member"),
    Action::new("member add", "PUT", MEMBER, "Add a member, or replace its settings").taking(&[]),
    Action::new("member set", "PATCH", MEMBER, "Change some of a member's fields; FIELD= is the default").patching(Kind::Members),
    Action::new("member remove", "DELETE", MEMBER, "Remove a member"),

    Action::new("mbms bearers", "GET", "/v1/mbms/bearers", "List the managed bearers")
        .shown(List("bearers", &["name", "state", "tmgi", "areas settings.areas", "listening", "calls", "failure"])),
    Action::new("mbms show-bearer", "GET", MANAGED, "Show a managed bearer"),
    Action::new("mbms add-bearer", "PUT", MANAGED, "Declare a bearer, given its group and areas=[...]").creating(&["multicast"]),
    Action::new("mbms remove-bearer", "DELETE", MANAGED, "Stop and remove a managed bearer"),
    Action::new("mbms clients", "GET", "/v1/mbms/clients", "List the clients, and where they are")
        .shown(List("clients", &["id", "area location.area", "cell location.cell", "located_ms"])),
    Action::new("mbms show-client", "GET", "/v1/mbms/clients/{id}", "Show a client"),
    Action::new("mbms forget-client", "DELETE", "/v1/mbms/clients/{id}", "Forget a client"),
    Action::new("mbms set-location", "PUT", "/v1/mbms/clients/{id}/location", "Say where a client is").taking(&[]),
    Action::new("mbms forget-location", "DELETE", "/v1/mbms/clients/{id}/location", "Forget where a client is"),
    Action::new("mbms ask-location", "POST", "/v1/mbms/clients/{id}/location/request", "Ask a client where it is"),
    Action::new("mbms set-reporting", "PUT", "/v1/mbms/clients/{id}/reporting", "Set when a client reports").taking(&[]),
    Action::new("mbms reset-reporting", "DELETE", "/v1/mbms/clients/{id}/reporting", "Return a client to the usual reporting"),
    Action::new("mbms listen", "PUT", LISTENING, "Say that a client receives a bearer"),
    Action::new("mbms stop-listening", "DELETE", LISTENING, "Say that a client has lost a bearer"),

    Action::new("btrunc users", "GET", "/v1/btrunc/users", "List the B-TrunC users")
        .shown(List("users", &["name", "home", "visiting", "attached", "id"])),
    Action::new("btrunc show-user", "GET", "/v1/btrunc/users/{user}", "Show a user"),
    Action::new("btrunc add-user", "PUT", "/v1/btrunc/users/{user}", "Add a user").creating(&[]),
    Action::new("btrunc remove-user", "DELETE", "/v1/btrunc/users/{user}", "Remove a user"),
    Action::new("btrunc groups", "GET", "/v1/btrunc/groups", "List the B-TrunC groups")
        .shown(List("groups", &["name", "call", "controller", "cores trunks.core", "trunks trunks.state"])),
    Action::new("btrunc show-group", "GET", "/v1/btrunc/groups/{group}", "Show a group and its trunks"),
    Action::new("btrunc add-group", "PUT", "/v1/btrunc/groups/{group}", "Add a group").creating(&[]),
    Action::new("btrunc remove-group", "DELETE", "/v1/btrunc/groups/{group}", "Remove a group"),
    Action::new("btrunc add-core", "PUT", "/v1/btrunc/groups/{group}/cores/{core}", "Bring a core into a group").taking(&["user?"]),
    Action::new("btrunc remove-core", "DELETE", "/v1/btrunc/groups/{group}/cores/{core}", "Take a core out of a group"),
    Action::new("btrunc release", "POST", "/v1/btrunc/groups/{group}/release", "Give up the floor for a leg").taking(&["leg"]),
    Action::new("btrunc messages", "GET", "/v1/btrunc/messages", "List the short data")
        .shown(List("messages", &["name", "sender", "to", "state", "text"])),
    Action::new("btrunc show-message", "GET", "/v1/btrunc/messages/{message}", "Show a message"),
    Action::new("btrunc send", "POST", "/v1/btrunc/messages", "Send short data").taking(&["sender", "to", "text"]),
    Action::new("btrunc ack", "POST", "/v1/btrunc/messages/{message}/ack", "Acknowledge short data for its user"),

    Action::new("recording list", "GET", "/v1/recordings", "List the recordings, newest first")
        .shown(List("recordings", &["id", "call", "user", "started_ms", "duration_ms", "reason", "wav"])),
    Action::new("recording show", "GET", "/v1/recordings/{id}", "Show a recording"),
    Action::new("recording remove", "DELETE", "/v1/recordings/{id}", "Remove a recording"),

    Action::new("affiliate", "PUT", AFFILIATION, "Affiliate a user to a group"),
    Action::new("deaffiliate", "DELETE", AFFILIATION, "End a user's affiliation to a group"),

    Action::new("floor", "GET", "/v1/calls/{call}/floor", "Show who talks in a call, and who waits").shown(Drawn(floor)),
    Action::new("grant", "POST", "/v1/calls/{call}/floor/request", "Ask for the floor for a leg, which is granted, queued or denied")
        .taking(&["leg"]).shown(Drawn(floor)),
    Action::new("revoke", "POST", "/v1/calls/{call}/floor/revoke", "Take the floor from a leg, or from all who talk")
        .taking(&["leg?"]).shown(Drawn(floor)),
    Action::new("cancel", "POST", "/v1/calls/{call}/floor/cancel", "Take a leg's request out of the queue, or all of them")
        .taking(&["leg?"]).shown(Drawn(floor)),

    Action::new("events", "GET", "/v1/events", "Follow call and floor events")
        .special(special::events_arguments, special::events),
    Action::new("drain", "PUT", "/v1/drain", "Refuse new calls, so that the gateway empties")
        .special(special::drain_arguments, special::drain),
    Action::new("cluster", "GET", "/v1/cluster", "Show a node's standing, and who holds each post").shown(Drawn(cluster)),
    Action::new("api", "GET", "", "Make any request of the API").special(special::api_arguments, special::api),
];

/// Counters that are zero are left out.
fn status(answer: &Value) -> String {
    let is_shown = |[path, text]: &[String; 2]| !path.starts_with("paths.") || text != "0";
    let shown = leaves("", answer).into_iter().filter(is_shown);
    record(&shown.map(|[path, text]| (path, text)).collect())
}

fn floor(answer: &Value) -> String {
    let claims =
        |key, state| items(&answer[key]).map(move |own| json!({"state": state, "is": own}));
    let rows: Vec<Value> = claims("talkers", "talking").chain(claims("queue", "waiting")).collect();
    let columns = &[
        "state",
        "leg is.leg",
        "user is.user",
        "level is.level",
        "priority is.priority",
        "ms is.elapsed_ms",
    ];
    if rows.is_empty() { "the floor is idle".into() } else { table(columns, rows.iter()) }
}

fn cluster(answer: &Value) -> String {
    let posts = answer["posts"].as_object().into_iter().flatten();
    let rows: Vec<Value> =
        posts.map(|(post, lease)| json!({"post": post, "lease": lease})).collect();
    let own = json!({
        "node": answer["node"], "post": answer["tenure"]["post"],
        "active": answer["active"], "failure": answer["failure"],
    });
    let columns = &["post", "holder lease.holder", "epoch lease.epoch", "heirs lease.heirs"];
    format!("{}\n\n{}", record(&own), table(columns, rows.iter()))
}
