//! Wireshark's opinion of every message, in both directions.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;

use etherparse::PacketBuilder;
use floorcast_bmsc::{Presence, Sender};
use floorcast_diameter::dictionary::{application, avp, command};
use floorcast_diameter::mb2::{Qos, Request};
use floorcast_diameter::{Code, Event, Message, rx};
use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::bed::{Gateway, QOS, lacks, session};

/// Each message as a line: its command, `R` or `A`, and the `fields` that it has.
/// The error is the first line that draws a remark.
fn dissect(transcript: &[(Sender, Vec<u8>)], fields: &[&str]) -> Result<Vec<String>, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut capture = PcapWriter::new(file.as_file()).unwrap();
    let mut sent = [1, 1];
    for (sender, message) in transcript {
        let (from, to) = if *sender == Sender::Client { (0, 1) } else { (1, 0) };
        let (hosts, ports) = ([[198, 18, 0, 1], [198, 18, 0, 2]], [40000, 3868]);
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv4(hosts[from], hosts[to], 64)
            .tcp(ports[from], ports[to], sent[from], u16::MAX)
            .ack(sent[to])
            .write(&mut frame, message)
            .unwrap();
        sent[from] += message.len() as u32;
        let packet = PcapPacket::new(Duration::ZERO, frame.len() as u32, &frame).unwrap();
        capture.write_packet(&packet).unwrap();
    }
    let columns = ["_ws.expert", "_ws.malformed", "diameter.cmd.code", "diameter.flags.request"];
    let output = Command::new("tshark")
        .args(["-n", "-T", "fields"])
        .args(columns.iter().chain(fields).flat_map(|field| ["-e", field]))
        .arg("-r")
        .arg(file.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let summarise = |line: &str| {
        let ["", "", command, request, values @ ..] = &line.split('\t').collect::<Vec<_>>()[..]
        else {
            return Err(line.to_owned());
        };
        let kind = if ["1", "True"].contains(request) { "R" } else { "A" };
        let present = fields.iter().zip(values).filter(|(_, value)| !value.is_empty());
        Ok(present.fold(format!("{command}{kind}"), |line, (field, value)| {
            format!("{line} {}={value}", field.rsplit('.').next().unwrap())
        }))
    };
    let lines = String::from_utf8(output.stdout).unwrap();
    assert_eq!(lines.lines().count(), transcript.len());
    lines.lines().map(summarise).collect()
}

fn assert_has(lines: &[String], expected: &[&str]) {
    for expected in expected {
        assert!(lines.iter().any(|line| line == expected), "no `{expected}` in {lines:#?}");
    }
}

/// Checks that the gateway has sent each of these AVPs, always with the M bit or always without.
fn assert_m_bits(transcript: &[(Sender, Vec<u8>)], set: &[u32], clear: &[u32]) {
    let lines = dissect(transcript, &["diameter.avp.code", "diameter.flags.mandatory"]).unwrap();
    let mut sent = BTreeSet::new();
    for (line, _) in lines.iter().zip(transcript).filter(|(_, own)| own.0 == Sender::Client) {
        let (codes, bits) = line.split_once("code=").unwrap().1.split_once(" mandatory=").unwrap();
        for (code, bit) in codes.split(',').zip(bits.split(',')) {
            sent.insert((code.parse::<u32>().unwrap(), ["1", "True"].contains(&bit)));
        }
    }
    for (codes, bit) in [(set, true), (clear, false)] {
        for &code in codes {
            assert!(sent.contains(&(code, bit)) && !sent.contains(&(code, !bit)), "AVP {code}");
        }
    }
}

#[test]
fn a_flaw_would_be_noticed() {
    if lacks("tshark") {
        return;
    }
    let unknown = Code { number: 65_000, ..avp::TMGI }.u32(1);
    for flaw in [unknown, avp::MBMS_SERVICE_AREA.octets([3, 0, 1])] {
        let message = Message::request(application::MB2C, command::GCS_ACTION).with([flaw]);
        let transcript = [(Sender::Client, message.encode().unwrap())];
        assert!(dissect(&transcript, &[]).is_err_and(|remark| remark.contains("Expert")));
    }
}

#[test]
fn mb2c_is_read_as_it_was_meant() {
    if lacks("tshark") {
        return;
    }
    let (gateway, bmsc) = Gateway::with_bmsc();
    bmsc.set_tmgi_lifetime(Duration::from_secs(2 * 86_400 + 77));
    gateway.ask(Request::Allocate { count: 1 }).unwrap();
    gateway.ask(Request::Refresh(bmsc.tmgis())).unwrap();
    gateway.ask(Request::Deallocate(bmsc.tmgis())).unwrap();
    let (bearer, _) = gateway.start_bearer(&[7, 65535]);
    let qos = Some(Qos { priority: 1, may_preempt: false, preemptable: true, ..QOS });
    gateway.ask(Request::Update { bearer, areas: Some(vec![9]), qos }).unwrap();
    gateway.ask(Request::Stop(bearer)).unwrap();
    bmsc.terminate(gateway.start_bearer(&[1]).0);
    assert!(matches!(gateway.next(), Event::Notification(_)));
    gateway.ask(Request::Heartbeat).unwrap();
    // A second connection begins with watchdogs.
    bmsc.set_presence(Presence::Closed);
    assert!(matches!(gateway.next(), Event::Down(_)));
    bmsc.set_presence(Presence::Serving);
    assert_eq!(gateway.next_but_down(), Event::Up);
    gateway.stop();

    let set = [900, 902, 903, 920, 1016, 1025, 1028, 3504, 3509, 3512, 3516];
    assert_m_bits(&bmsc.transcript(), &set, &[628, 629, 630, 932, 1034, 1046, 1047, 1048]);
    let fields = [
        "diameter.Result-Code",
        "diameter.Product-Name",
        "diameter.Disconnect-Cause",
        "diameter.TMGI-Number",
        "diameter.MBMS-StartStop-Indication",
        "diameter.3gpp.mbms_service_id",
        "diameter.MBMS-Flow-Identifier",
        "gtp.no_of_mbms_sa_codes",
        "gtp.mbms_sa_code",
        "diameter.QoS-Class-Identifier",
        "diameter.Guaranteed-Bitrate-DL",
        "diameter.Priority-Level",
        "diameter.Pre-emption-Capability",
        "diameter.Pre-emption-Vulnerability",
        "gtp.mbms_ses_dur_days",
        "gtp.mbms_ses_dur_s",
        "diameter.3gpp.mbms_bearer_event_bit0",
    ];
    assert_has(
        &dissect(&bmsc.transcript(), &fields).unwrap(),
        &[
            "257R Product-Name=floorcast",
            "280R",
            "280A Result-Code=2001",
            "8388662R TMGI-Number=1",
            "8388662A Result-Code=2001 mbms_service_id=0x000001 mbms_ses_dur_days=2 \
             mbms_ses_dur_s=77",
            "8388662R TMGI-Number=0 mbms_service_id=0x000001",
            "8388662R mbms_service_id=0x000001",
            "8388662R MBMS-StartStop-Indication=0 no_of_mbms_sa_codes=2 mbms_sa_code=7,65535 \
             QoS-Class-Identifier=65 Guaranteed-Bitrate-DL=48000 Priority-Level=5 \
             Pre-emption-Capability=0 Pre-emption-Vulnerability=1",
            "8388662R MBMS-StartStop-Indication=2 mbms_service_id=0x000002 \
             MBMS-Flow-Identifier=0003 no_of_mbms_sa_codes=1 mbms_sa_code=9 \
             QoS-Class-Identifier=65 Guaranteed-Bitrate-DL=48000 Priority-Level=1 \
             Pre-emption-Capability=1 Pre-emption-Vulnerability=0",
            "8388662R MBMS-StartStop-Indication=1 mbms_service_id=0x000002 \
             MBMS-Flow-Identifier=0003",
            "8388663A Result-Code=2001",
            "8388662R",
            "282R Disconnect-Cause=0",
            "282A Result-Code=2001",
        ],
    );
}

#[test]
fn rx_is_read_as_it_was_meant() {
    if lacks("tshark") {
        return;
    }
    let (gateway, pcrf) = crate::rx::start();
    let leg = session(1 << 32 | 2, "198.18.0.2", "198.18.0.1");
    gateway.ask(rx::Request::Create(leg)).unwrap();
    let moved = session(1 << 32 | 2, "2001:db8::2", "2001:db8::1");
    gateway.ask(rx::Request::Modify(rx::Session { priority: 15, floor: None, ..moved })).unwrap();
    let id = pcrf.sessions().remove(0).id;
    pcrf.abort("stranger.example;1;2");
    pcrf.report(&id, 4);
    pcrf.abort(&id);
    assert!(matches!([gateway.next(), gateway.next()], [_, Event::Notification(_)]));
    gateway.ask(rx::Request::Release(moved.id)).unwrap();
    gateway.stop();

    let set = [504, 507, 509, 511, 512, 513, 515, 516, 517, 518, 519, 520, 521, 522];
    assert_m_bits(&pcrf.transcript(), &set, &[458, 533, 547]);
    let service = dissect(&pcrf.transcript(), &["diameter.AF-Application-Identifier"]).unwrap();
    let icsi =
        b"urn:urn-7:3gpp-service.ims.icsi.mcptt".map(|octet| format!("{octet:02x}")).concat();
    let requests: Vec<_> = service.iter().filter(|line| line.starts_with("265R")).collect();
    assert_eq!(requests, [&format!("265R AF-Application-Identifier={icsi}"); 2]);
    let fields = [
        "diameter.Session-Id",
        "diameter.Result-Code",
        "diameter.Rx-Request-Type",
        "diameter.Reservation-Priority",
        "diameter.Framed-IP-Address.IPv4",
        "diameter.framed_ipv6_prefix_ipv6",
        "diameter.Subscription-Id-Data",
        "diameter.MCPTT-Identifier",
        "diameter.Media-Type",
        "diameter.Max-Requested-Bandwidth-UL",
        "diameter.Flow-Number",
        "diameter.Flow-Usage",
        "diameter.RS-Bandwidth",
        "diameter.RR-Bandwidth",
        "diameter.Flow-Description",
        "diameter.Termination-Cause",
    ];
    assert_has(
        &dissect(&pcrf.transcript(), &fields).unwrap(),
        &[
            "265R Session-Id=gateway.ptt.example;1;2 Rx-Request-Type=0 Reservation-Priority=3 \
             IPv4=198.18.0.2 Subscription-Id-Data=sip:ada@ptt.example \
             MCPTT-Identifier=6d6370747470 Media-Type=0 Max-Requested-Bandwidth-UL=41000 \
             Flow-Number=1,2 Flow-Usage=1 RS-Bandwidth=4000 RR-Bandwidth=4000 \
             Flow-Description=permit out 17 from 198.18.0.1 16384 to 198.18.0.2 4000,\
             permit in 17 from 198.18.0.2 4000 to 198.18.0.1 16384,\
             permit out 17 from 198.18.0.1 16386 to 198.18.0.2 4002,\
             permit in 17 from 198.18.0.2 4002 to 198.18.0.1 16386",
            "265R Session-Id=gateway.ptt.example;1;2 Rx-Request-Type=1 Reservation-Priority=15 \
             framed_ipv6_prefix_ipv6=2001:db8::2 Subscription-Id-Data=sip:ada@ptt.example \
             MCPTT-Identifier=6d6370747470 Media-Type=0 Max-Requested-Bandwidth-UL=41000 \
             Flow-Number=1 Flow-Description=permit out 17 from 2001:db8::1 16384 to 2001:db8::2 4000,\
             permit in 17 from 2001:db8::2 4000 to 2001:db8::1 16384",
            "258A Session-Id=gateway.ptt.example;1;2 Result-Code=2001",
            "274A Session-Id=gateway.ptt.example;1;2 Result-Code=2001",
            "274A Session-Id=stranger.example;1;2 Result-Code=5002",
            "275R Session-Id=gateway.ptt.example;1;2 Termination-Cause=1",
        ],
    );
}
