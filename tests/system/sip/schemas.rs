//! Every kind of XML body that is sent, read by xmllint against the standards' schemas.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use floorcast_core::exchange::{Flags, Media, Payload};
use floorcast_rig::sip::{Call, Phone, Wire, calling, emergency, id, sdp};
use floorcast_rig::{Namespace, Program};
use floorcast_sip::Message;
use floorcast_sip::body::presence::Presence;
use floorcast_sip::body::{Info, Regroup, location, mbms};
use serde_json::json;

use super::site::Site;
use crate::bed::{LOOPBACK, start};
use crate::{BINARY, Outcome, schemas, tests};

tests! {
    every_kind_in_the_source_has_a_check,
    the_checks_refuse_what_is_wrong [Xmllint, Schemas],
    what_users_are_sent_is_valid [Kernel, Xmllint, Schemas],
    what_a_partner_is_sent_is_valid [Kernel, Xmllint, Schemas],
    what_the_client_sends_is_valid [Kernel, Xmllint, Schemas],
}

const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
const PIDF: &str = "application/pidf+xml";
const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";

enum Check {
    Schema,
    /// No schema is to be had: the namespace, and the names of the elements in their order.
    Outline(&'static str, &'static str),
    NeverSent,
}

const KINDS: [(&str, Check); 8] = [
    (INFO, Check::Schema),
    (PIDF, Check::Schema),
    (location::TYPE, Check::Schema),
    ("application/resource-lists+xml", Check::Schema),
    (
        REGROUP,
        Check::Outline(
            "urn:3gpp:ns:preconfiguredRegroup:1.0",
            "mcpttregroup mcpttregroup-Params preconfig-group-id preconfigured-group \
             mcptt-regroup-uri groups-for-regroup group regroup-action",
        ),
    ),
    (
        mbms::TYPE,
        Check::Outline(
            "urn:3gpp:ns:mcpttMbmsUsage:1.0",
            "mcptt-mbms-usage-info announcement TMGI QCI frequency mbms-service-areas \
             mbms-service-area-id GPMS version",
        ),
    ),
    ("application/poc-settings+xml", Check::NeverSent),
    ("application/simple-filter+xml", Check::NeverSent),
];

fn xmllint(arguments: &[&str], xml: &str) -> Result<String> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, xml)?;
    let output =
        Command::new("xmllint").arg("--nonet").args(arguments).arg(file.path()).output()?;
    ensure!(output.status.success(), "{}{xml}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The local names of a document's elements.
fn elements(xml: &str) -> impl Iterator<Item = &str> {
    let tags = xml.split('<').skip(1).filter(|tag| !tag.starts_with(['/', '?']));
    tags.filter_map(|tag| tag.split([' ', '/', '>']).next()?.rsplit(':').next())
}

fn check(kind: &str, xml: &str) -> Outcome {
    match KINDS.iter().find(|(own, _)| *own == kind).map(|(_, check)| check) {
        Some(Check::Schema) => {
            // MCPTT puts a client's URI in a tuple's id, which PIDF's own schema does not allow.
            let client = xml.split("<tuple id=\"").nth(1).and_then(|rest| rest.split('"').next());
            let xml = match client.filter(|client| client.contains(':')) {
                Some(client) => xml.replace(&format!("<tuple id=\"{client}"), "<tuple id=\"client"),
                None => xml.to_owned(),
            };
            let all = schemas().join("all.xsd").display().to_string();
            xmllint(&["--noout", "--schema", &all], &xml)?;
            // The schema passes any name in MCPTT's extension of PIDF.
            let known = ["presence", "tuple", "status", "affiliation", "p-id"];
            ensure!(kind != PIDF || elements(&xml).all(|name| known.contains(&name)), "{xml}");
        }
        Some(Check::Outline(namespace, outline)) => {
            let own = xmllint(&["--xpath", "namespace-uri(/*)"], xml)?;
            ensure!(own.trim() == *namespace, "the namespace is {own}");
            ensure!(elements(xml).next() == outline.split(' ').next(), "wrong root: {xml}");
            let mut allowed = outline.split(' ').peekable();
            for name in elements(xml) {
                while allowed.next_if(|own| *own != name).is_some() {}
                ensure!(allowed.peek().is_some(), "<{name}> is unknown or out of order: {xml}");
            }
        }
        Some(Check::NeverSent) | None => bail!("a body of type {kind} has no check"),
    }
    Ok(())
}

/// Checks each XML part of a message, and returns them all as one text.
pub fn validate(message: &Message) -> Result<String> {
    let (kind, body) = (message.header("Content-Type"), String::from_utf8_lossy(&message.body));
    let kind = kind.unwrap_or_default();
    let mut parts = vec![(kind, &*body)];
    if let Some((_, boundary)) = kind.split_once("boundary=") {
        let delimiter = format!("--{}", boundary.trim_matches('"'));
        parts.clear();
        for part in body.split(&delimiter).filter(|own| !matches!(own.trim(), "" | "--")) {
            let (head, text) = part.split_once("\r\n\r\n").context("a part has no head")?;
            let kind = head.lines().find_map(|line| line.strip_prefix("Content-Type: "));
            parts.push((kind.context("a part has no type")?, text));
        }
    }
    parts.retain(|(kind, text)| kind.contains("xml") || text.trim_start().starts_with('<'));
    for (kind, text) in &parts {
        check(kind, text).with_context(|| format!("in {message:?}"))?;
    }
    Ok(parts.into_iter().map(|(_, text)| text).collect())
}

/// A peer that checks all that it is sent, and agrees to all of it.
pub struct Reader {
    pub phone: Phone,
    media: Media,
    /// The method or status, and the XML, of each message that has not been asked for.
    unread: Vec<(String, String)>,
    seen: BTreeSet<String>,
}

impl Reader {
    pub fn new(phone: Phone, media: Media) -> Self {
        Self { phone, media, unread: Vec::new(), seen: BTreeSet::new() }
    }

    /// Waits for a request of this method, or a response of this status, whose XML has `pieces`.
    pub fn gets(&mut self, what: &str, pieces: &[&str]) -> Outcome {
        loop {
            let is_it = |(own, xml): &(String, String)| {
                own == what && pieces.iter().all(|piece| xml.contains(piece))
            };
            if let Some(at) = self.unread.iter().position(is_it) {
                self.unread.remove(at);
                return Ok(());
            }
            let outcome = self.read();
            outcome.with_context(|| format!("no {what} with {pieces:?} in {:#?}", self.unread))?;
        }
    }

    /// Sends a request, and waits for its 200.
    pub fn demand(&mut self, request: &Message) -> Result<Message> {
        self.phone.wire.send(request)?;
        loop {
            let message = self.read()?;
            let echoes = |name| message.header(name) == request.header(name);
            if message.status() >= 200 && echoes("Call-ID") && echoes("CSeq") {
                ensure!(message.status() == 200, "refused: {message:?}");
                return Ok(message);
            }
        }
    }

    /// The same for a new request.
    pub fn asks(&mut self, method: &str, parts: impl IntoIterator<Item = Payload>) -> Outcome {
        let to = if method == "REGISTER" { self.phone.user.clone() } else { "mcptt".into() };
        let event = matches!(method, "PUBLISH" | "SUBSCRIBE").then_some("presence");
        let request = self.phone.request(method, &to).with_any("Event", event).containing(parts);
        self.demand(&request).map(drop)
    }

    /// Sends an INVITE, in a dialog if there is one. `meanwhile` is what its answer waits for.
    pub fn invites(
        &mut self,
        call: Option<&mut Call>,
        info: &Info,
        meanwhile: impl FnOnce() -> Outcome,
    ) -> Result<Call> {
        let invite = match call {
            Some(call) => self.phone.request_in(call, "INVITE"),
            None => self.phone.request("INVITE", "mcptt"),
        };
        let invite = invite.containing([sdp(&self.media), info.write()]);
        self.phone.wire.send(&invite)?;
        meanwhile()?;
        // Sent again, it is a retransmission.
        let accepted = self.demand(&invite)?;
        self.phone.acknowledge(&accepted)
    }

    fn read(&mut self) -> Result<Message> {
        let message = self.phone.wire.receive()?;
        let what = match (message.status(), message.method()) {
            (0, "ACK") => return Ok(message),
            (0, "INVITE") => self.phone.accept(&message, &self.media).map(|_| "INVITE".into())?,
            (0, method) => self.phone.respond(&message, 200).map(|()| method.to_owned())?,
            (status, _) => status.to_string(),
        };
        if self.seen.insert(format!("{what} {:?}", message.header("Via"))) {
            self.unread.push((what, validate(&message)?));
        }
        Ok(message)
    }
}

const GATEWAY: SocketAddr = SocketAddr::new(LOOPBACK, 5060);
const PEER: SocketAddr = SocketAddr::new(LOOPBACK, 5062);
const RAISED: &str = "<emergency-ind type=\"Normal\"><mcpttBoolean>true<";
const LOWERED: &str = "<emergency-ind type=\"Normal\"><mcpttBoolean>false<";
const OVER: Flags = Flags { emergency: Some(false), imminent_peril: None, alert: None };

fn site() -> Result<Site> {
    let host = Namespace::new()?;
    Site::within(&host, start(&host, &format!("--dataplane socket --sip-listen {GATEWAY}"))?)
}

fn reader(site: &Site, user: &str) -> Result<Reader> {
    let mut reader = Reader::new(site.phone(user)?, site.media(user)?.terms()?);
    reader.asks("REGISTER", []).map(|()| reader)
}

fn every_kind_in_the_source_has_a_check() -> Outcome {
    let crates = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut grep = Command::new("grep");
    grep.args(["-rhoE", "--include=*.rs", "--exclude-dir=tests", r"application/[a-z0-9.-]+\+xml"]);
    let found = String::from_utf8(grep.arg(crates).output()?.stdout)?;
    assert!(found.lines().any(|kind| kind == INFO));
    for kind in found.lines() {
        assert!(KINDS.iter().any(|(own, _)| *own == kind), "{kind} has no check");
    }
    Ok(())
}

fn the_checks_refuse_what_is_wrong() -> Outcome {
    let regroup = Regroup { group: id("both"), parts: vec![id("fire")], pattern: None }.write();
    let presence = Presence { groups: vec![id("fire")], ..Presence::default() };
    for (payload, right, wrong) in [
        (location::configure(None), "<GeographicalAreaChange/>", ""),
        (emergency("fire").write(), "emergency-ind", "emergency"),
        (presence.write(&id("bob"), true), "affiliation", "afiliation"),
        (regroup.clone(), "mcpttregroup-Params", "regroup-action"),
        (regroup, "</mcpttregroup>", ""),
    ] {
        let xml = String::from_utf8(payload.bytes)?;
        check(&payload.content_type, &xml)?;
        assert!(check(&payload.content_type, &xml.replace(right, wrong)).is_err(), "{right}");
    }
    let unknown = Payload { content_type: "application/new+xml".into(), bytes: b"<new/>".into() };
    let message = Message::request("MESSAGE", "sip:a@b");
    assert!(validate(&message.containing([calling("fire").write(), unknown])).is_err());
    Ok(())
}

fn what_users_are_sent_is_valid() -> Outcome {
    let site = site()?;
    let profile = json!({"id": id("alice"), "dispatcher": true, "organisation": "Fire & <Rescue>"});
    site.gateway.put("/v1/users/alice", &profile)?;
    let (mut alice, mut bob) = (reader(&site, "alice")?, reader(&site, "bob")?);
    bob.asks("SUBSCRIBE", [])?;
    bob.gets("NOTIFY", &["<presence"])?;
    let client = Some("urn:uuid:00000000-0000-4000-8000-000000000001".to_owned());
    for (reader, user) in [(&mut alice, "alice"), (&mut bob, "bob")] {
        let (groups, p_id) = (vec![id("fire"), id("patrol")], Some("1 & 2".into()));
        let presence = Presence { groups, client: client.clone(), p_id };
        reader.asks("PUBLISH", [presence.write(&id(user), false)])?;
    }
    bob.gets("NOTIFY", &["sip:fire@test", "p-id>", "urn:uuid:"])?;

    let about = "/v1/mbms/clients/sip:bob@test";
    let all = json!({"cell_change": true, "area_change": true, "period_s": 60});
    site.gateway.put(&format!("{about}/reporting"), &all)?;
    bob.gets("MESSAGE", &["<AnyCellChange", "<AnyMbmsSaChange", "<PeriodicReport"])?;
    site.gateway.delete(&format!("{about}/reporting"))?;
    bob.gets("MESSAGE", &["<TriggeringCriteria><GeographicalAreaChange/>"])?;
    site.gateway.send("POST", &format!("{about}/location/request"), "")?.ok()?;
    bob.gets("MESSAGE", &["<Request "])?;

    let data = Payload { content_type: "application/octet-stream".into(), bytes: vec![1, 2] };
    let request = alice.phone.request("MESSAGE", "fire").containing([data]);
    alice.phone.wire.send(&request)?;
    bob.gets("MESSAGE", &["<mcptt-calling-group-id"])?;
    for is_on in [true, false] {
        let flags = Flags { alert: Some(is_on), ..Flags::default() };
        let alert = Info { flags, client_id: client.clone(), ..calling("fire") };
        alice.asks("MESSAGE", [alert.write()])?;
        bob.gets("MESSAGE", &[&format!("<alert-ind type=\"Normal\"><mcpttBoolean>{is_on}<")])?;
    }
    for (parts, action) in [(vec![id("fire"), id("patrol")], ">create<"), (vec![], ">remove<")] {
        alice.asks("MESSAGE", [Regroup { group: id("both"), parts, pattern: None }.write()])?;
        bob.gets("MESSAGE", &["<mcpttregroup ", action])?;
    }

    let private = Info { session_type: Some("private".into()), ..calling("bob") };
    let broadcast = Info { broadcast: true, ..calling("fire") };
    for (info, piece) in [(private, ">private<"), (broadcast, "<broadcast-ind>")] {
        let mut call = alice.invites(None, &info, || bob.gets("INVITE", &[piece]))?;
        let bye = alice.phone.request_in(&mut call, "BYE");
        alice.demand(&bye)?;
        bob.gets("BYE", &[])?;
    }
    let mut call =
        alice.invites(None, &calling("fire"), || bob.gets("INVITE", &["prearranged"]))?;
    let peril = Flags { imminent_peril: Some(true), ..Flags::default() };
    for (flags, piece) in [(peril, "<imminentperil-ind"), (emergency("fire").flags, RAISED)] {
        let info = Info { flags, ..Info::default() };
        alice.invites(Some(&mut call), &info, || bob.gets("INVITE", &[piece]))?;
    }
    let mut carol = reader(&site, "carol")?;
    let presence = Presence { groups: vec![id("patrol")], ..Presence::default() };
    carol.asks("PUBLISH", [presence.write(&id("carol"), false)])?;
    alice.invites(Some(&mut call), &Info { flags: OVER, ..Info::default() }, || Ok(()))?;
    bob.gets("INVITE", &[LOWERED])?;

    // One who joins in an emergency is told of it in the 200.
    alice.invites(None, &emergency("patrol"), || carol.gets("INVITE", &[RAISED]))?;
    carol.invites(None, &calling("patrol"), || Ok(()))?;
    carol.gets("200", &[RAISED])
}

fn what_a_partner_is_sent_is_valid() -> Outcome {
    let site = site()?;
    let wire = Wire::udp_from(&site.clients, PEER, GATEWAY)?;
    let mut north = Reader::new(Phone::new(wire, "north")?, site.media("north")?.terms()?);
    let partner = json!({"id": id("north"), "partner": {"address": PEER, "domains": ["north"]}});
    site.gateway.put("/v1/users/north", &partner)?;
    let group = json!({"id": id("joint"), "home": id("north"), "members": [id("alice")]});
    site.gateway.put("/v1/groups/joint", &group)?;
    let mut alice = reader(&site, "alice")?;
    site.gateway.put("/v1/users/alice/affiliations/joint", &json!({}))?;
    north.gets("PUBLISH", &["sip:joint@test"])?;
    alice.invites(None, &emergency("joint"), || north.gets("INVITE", &[RAISED]))?;
    let far = Info { request_uri: "sip:eve@north".parse().ok(), ..Info::default() };
    let private = Info { session_type: Some("private".into()), ..far };
    alice.invites(None, &private, || north.gets("INVITE", &["sip:eve@north"])).map(drop)
}

fn what_the_client_sends_is_valid() -> Outcome {
    let host = Namespace::new()?;
    for (flags, method, piece) in [("--emergency", "INVITE", RAISED), ("--wait", "PUBLISH", "fire")]
    {
        let socket = host.bind((LOOPBACK, 0))?;
        let mut command = host.command(BINARY);
        command.args(["client", "--sip", &socket.local_addr()?.to_string(), flags]);
        command.args("--user sip:alice@test --call sip:fire@test --leave-after 60".split(' '));
        let _alice = Program::start(&mut command, &[])?;
        let mut buffer = [0; 9000];
        loop {
            let (len, from) =
                socket.recv_from(&mut buffer).context("the client sent too little")?;
            let request = Message::parse(&buffer[..len]).context("not SIP")?;
            if validate(&request)?.contains(piece) && request.method() == method {
                break;
            }
            socket
                .send_to(&request.response(200).tagged("1").encode().context("no method")?, from)?;
        }
    }
    Ok(())
}
