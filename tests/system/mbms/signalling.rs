//! Announcements, listening status and locations by SIP, for calls that SIP has made.

use floorcast_bmsc::Pcrf;
use floorcast_rig::sip::{self, Wire, calling};
use floorcast_rig::{Member, Network};
use floorcast_sip::body::{location, mbms};
use serde_json::{Value, json};

use super::phone::{Phone, SERVER};
use super::rx::await_priorities;
use super::site::{BEARER, Site, client};
use crate::bed::Plane;
use crate::sip::schemas::Reader;
use crate::{Outcome, tests};

tests! {
    on TC {
        a_client_is_located_told_of_the_bearer_and_moved,
        an_announcement_and_its_cancellation_are_valid [Xmllint, Schemas],
    }
}

const SERVICE: &str = "sip:mcptt@test";
const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";

fn report(area: &str) -> String {
    format!(
        "<l:location-info xmlns:l='urn:3gpp:ns:mcpttLocationInfo:1.0'><l:Report><l:TriggerId>area\
         </l:TriggerId><l:CurrentLocation><l:CurrentServingEcgi type='Normal'><l:Ecgi>9990700101\
         </l:Ecgi></l:CurrentServingEcgi><l:MbmsSaId type='Normal'><l:SaId>{area}</l:SaId>\
         </l:MbmsSaId></l:CurrentLocation></l:Report></l:location-info>"
    )
}

fn status(state: &str, tmgi: &str) -> String {
    format!(
        "<mcptt-mbms-usage-info xmlns='urn:3gpp:ns:mcpttMbmsUsage:1.0'><mbms-listening-status>\
         <mbms-listening-status>{state}</mbms-listening-status><general-purpose>true\
         </general-purpose><TMGI>{tmgi}</TMGI></mbms-listening-status></mcptt-mbms-usage-info>"
    )
}

fn offer(port: u16, codec: &str) -> String {
    let (ip, floor) = (Network::CLIENT, port + 2);
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio {port} RTP/AVP 99\r\n\
         a=rtpmap:99 {codec}\r\nm=application {floor} udp MCPTT\r\n"
    )
}

fn has(body: &str, pieces: &[&str]) {
    pieces.iter().for_each(|piece| assert!(body.contains(piece), "no {piece} in {body}"));
}

fn a_client_is_located_told_of_the_bearer_and_moved(plane: Plane) -> Outcome {
    let (network, file) = (Network::new()?, tempfile::NamedTempFile::new()?);
    let pcrf = network.clients.within(|| Pcrf::start((Network::CLIENT, 0).into()))?;
    std::fs::write(&file, "[mbms_reporting]\nperiod_s = 60")?;
    let flags = format!(
        "--sip-listen {SERVER} --sip-trust 198.18.0.2 --diameter-pcrf {} --config {}",
        pcrf.address(),
        file.path().display()
    );
    let site = Site::on(network, plane, &flags)?;
    let (gateway, host) = (&site.bed.gateway, &site.bed.network.clients);
    gateway.put("/v1/users/bob", &json!({"id": "sip:bob@test"}))?;
    for name in ["wide", "narrow"] {
        let members = json!([{"user": "sip:bob@test"}]);
        let group = json!({"id": format!("sip:{name}@test"), "model": "chat", "members": members});
        gateway.put(&format!("/v1/groups/{name}"), &group)?;
    }
    site.declare(json!({"start_at": 1, "frequency": 6300}))?;
    let (mut bob, about) = (Phone::new(host, "bob")?, client("bob"));

    assert_eq!(bob.ask("REGISTER", "sip:bob@test", &[])?, 200);
    has(&bob.told()?, &[location::TYPE, "<AnyMbmsSaChange ", ">60</PeriodicReport>"]);
    gateway.put(&format!("{about}/reporting"), &json!({"cell_change": true}))?;
    has(&bob.told()?, &["<AnyCellChange "]);
    gateway.send("POST", &format!("{about}/location/request"), "")?.ok()?;
    has(&bob.told()?, &["<Request RequestId="]);
    assert_eq!(bob.ask("MESSAGE", SERVICE, &[(location::TYPE, &report("65536"))])?, 400);
    assert_eq!(gateway.get(&about)?["location_requested"], true);
    assert_eq!(bob.ask("MESSAGE", SERVICE, &[(location::TYPE, &report("7"))])?, 200);
    let known = gateway.get(&about)?;
    assert_eq!(known["location"], json!({"cell": "9990700101", "area": 7, "trigger": "area"}));
    assert_eq!(known["location_requested"], false);

    for (group, port, codec) in [("narrow", 7000, "AMR/8000"), ("wide", 7010, "AMR-WB/16000")] {
        let sdp = offer(port, codec);
        assert_eq!(
            bob.ask("INVITE", &format!("sip:{group}@test"), &[("application/sdp", &sdp)])?,
            200
        );
    }
    await_priorities(&pcrf, &[0, 0])?;
    let announcement = bob.told()?;
    let tmgi = hex::encode(site.bmsc.tmgis()[0]);
    has(&announcement, &[mbms::TYPE, &format!("<TMGI>{tmgi}</TMGI><QCI>65</QCI><frequency>6300<")]);
    has(&announcement, &["area-id>0007<", "<GPMS>2<", "Content-Disposition: render\r\n\r\nv=0"]);
    has(&announcement, &["m=application 40000 udp MCPTT\r\nc=IN IP4 239.1.0.1/"]);

    let says = |bob: &mut Phone, state, tmgi: &str| {
        bob.ask("MESSAGE", SERVICE, &[(mbms::TYPE, &status(state, tmgi))])
    };
    assert_eq!(says(&mut bob, "dozing", &tmgi)?, 400);
    assert_eq!(says(&mut bob, "listening", "ffffff99f907")?, 200);
    assert_eq!(gateway.get(&about)?["listening"], json!([]));
    assert_eq!(says(&mut bob, "listening", &tmgi.to_uppercase())?, 200);
    site.shows(BEARER, "/listening", 1)?;
    let calls: Vec<Value> = serde_json::from_value(gateway.get(BEARER)?["calls"].take())?;
    let [Value::String(call)] = &calls[..] else { panic!("{calls:?}") };
    assert!(call.contains("wide"), "{call} has another codec");
    let legs = format!("/v1/calls/{call}/legs");
    site.shows(&legs, "/legs/0/delivery", "bearer")?;

    // An emergency puts the leg again. A location that cannot be read does not stand in its way.
    let emergency = "<mcpttinfo><mcptt-Params><emergency-ind>true</emergency-ind><alert-ind>true\
                     </alert-ind></mcptt-Params></mcpttinfo>";
    let sdp = offer(7020, "AMR-WB/16000");
    let parts = [("application/sdp", &*sdp), (INFO, emergency), (location::TYPE, "<")];
    assert_eq!(bob.ask("INVITE", "sip:wide@test", &parts)?, 200);
    await_priorities(&pcrf, &[0, 15])?;
    site.shows(&legs, "/legs/0/delivery", "bearer")?;
    assert_eq!(says(&mut bob, "not-listening", &tmgi)?, 200);
    assert_eq!(gateway.get(&legs)?["legs"][0]["delivery"], "unicast");

    gateway.delete(BEARER)?;
    let cancellation = format!("<TMGI>{tmgi}</TMGI><QCI>65</QCI></announcement>");
    while !bob.told()?.contains(&cancellation) {}
    Ok(())
}

fn an_announcement_and_its_cancellation_are_valid(plane: Plane) -> Outcome {
    let site = Site::new(plane, &format!("--sip-listen {SERVER} --sip-trust 198.18.0.2"))?;
    let (gateway, host) = (&site.bed.gateway, &site.bed.network.clients);
    gateway.put("/v1/users/bob", &json!({"id": "sip:bob@test"}))?;
    let group = json!({"id": "sip:wide@test", "model": "chat", "members": ["sip:bob@test"]});
    gateway.put("/v1/groups/wide", &group)?;
    site.declare(json!({"start_at": 1, "frequency": 6300, "areas": [7, 300]}))?;
    let phone = sip::Phone::new(Wire::udp(host, Network::CLIENT, SERVER)?, "bob")?;
    let mut bob = Reader::new(phone, Member::unconnected(host, Network::CLIENT, "bob")?.terms()?);
    bob.asks("REGISTER", [])?;
    site.locate("bob", 7)?;
    bob.invites(None, &calling("wide"), || Ok(()))?;
    bob.gets("MESSAGE", &["<frequency>", "area-id>0007<", "area-id>012C<"])?;
    gateway.delete(BEARER)?;
    bob.gets("MESSAGE", &["</QCI></announcement>"])
}
