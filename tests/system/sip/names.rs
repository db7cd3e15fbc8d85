//! Finding servers by name (RFC 3263), with dnsmasq, on a host that has nothing but loopback.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use floorcast_rig::sip::{Phone, Wire, calling};
use floorcast_rig::{Gateway, Namespace, Program, eventually};
use floorcast_sip::Message;
use tempfile::NamedTempFile;

use super::site::Site;
use super::with_keyboard;
use crate::bed::LOOPBACK;
use crate::{BINARY, Outcome, tests};

tests! {
    a_server_that_is_busy_or_silent_is_passed_over [Kernel, Dnsmasq],
    the_records_choose_the_transport_unless_the_uri_does [Kernel, Dnsmasq],
    without_records_or_with_a_port_the_address_is_used [Kernel, Dnsmasq],
    an_answer_is_kept_for_its_ttl_and_while_no_other_comes [Kernel, Dnsmasq],
    a_certificate_must_be_for_the_domain [Kernel, Dnsmasq, Openssl],
    a_contact_is_found_while_another_name_gets_no_answer [Kernel, Dnsmasq],
    the_client_finds_its_server [Kernel, Dnsmasq],
}

const GATEWAY: SocketAddr = SocketAddr::new(LOOPBACK, 5070);

/// A host whose programs ask the name server on its own loopback.
struct Host {
    namespace: Namespace,
    resolv_conf: NamedTempFile,
}

impl Host {
    fn new() -> Result<Self> {
        let resolv_conf = NamedTempFile::new()?;
        std::fs::write(&resolv_conf, "nameserver 127.0.0.1\noptions timeout:30\n")?;
        Ok(Self { namespace: Namespace::new()?, resolv_conf })
    }

    /// Serves `records`, which are its flags. `one.test` and `core.test` are at 127.0.0.1.
    fn name_server(&self, ttl: u32, records: &str) -> Result<Program> {
        let flags = format!(
            "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --log-queries --local=/test/ \
             --listen-address=127.0.0.1 --bind-interfaces --local-ttl={ttl} \
             --host-record=one.test,127.0.0.1 --host-record=core.test,127.0.0.1 {records}"
        );
        let mut command = self.namespace.command("dnsmasq");
        let mut server = Program::start(command.args(flags.split_whitespace()), &[])?;
        server.prints("started").map(|()| server)
    }

    fn floorcast(&self, arguments: &str) -> Command {
        let mut command = self.namespace.command("unshare");
        let script = r#"mount --bind "$0" /etc/resolv.conf && exec "$@""#;
        command.args(["--mount", "--propagation", "private", "sh", "-c", script]);
        command.arg(self.resolv_conf.path()).arg(BINARY).args(arguments.split_whitespace());
        command
    }

    fn site(&self, flags: &str) -> Result<Site> {
        let own = format!("run --api-listen 127.0.0.1:0 --dataplane socket --sip-listen {GATEWAY}");
        let mut command = self.floorcast(&format!("{own} {flags}"));
        Site::within(&self.namespace, Gateway::start(&mut command, &self.namespace, None)?)
    }

    /// A server on a UDP port.
    fn server(&self, port: u16) -> Result<Phone> {
        Phone::new(Wire::udp_from(&self.namespace, (LOOPBACK, port).into(), GATEWAY)?, "bob")
    }
}

/// Records of `one.test` for a service: the first port has the best priority.
fn srv(service: &str, ports: &[u16]) -> String {
    let record = |(priority, port)| format!("--srv-host={service},one.test,{port},{priority},1 ");
    ports.iter().enumerate().map(record).collect()
}

/// Alice sends Bob a text, which goes to the core.
fn write(alice: &mut Phone) -> Result<Message> {
    let request = alice.request("MESSAGE", "bob").with("Content-Type", "text/plain");
    let request = Message { body: b"Gate 3".into(), ..request };
    alice.wire.send(&request).map(|()| request)
}

fn delivers(site: &Site, core: &mut Phone) -> Outcome {
    let mut alice = site.phone("alice")?;
    let (request, delivered) = (write(&mut alice)?, core.expect("MESSAGE")?);
    core.respond(&delivered, 200)?;
    assert_eq!(alice.final_response(&request)?.status(), 200);
    Ok(())
}

fn a_server_that_is_busy_or_silent_is_passed_over() -> Outcome {
    let host = Host::new()?;
    let dns = host.name_server(600, &srv("_sip._udp.core.test", &[5081, 5082, 5083]))?;
    let site = host.site("--sip-core sip:core.test")?;
    let (mut busy, mut silent, mut well) =
        (host.server(5081)?, host.server(5082)?, host.server(5083)?);
    let (mut alice, offer) = (site.phone("alice")?, site.media("alice")?.terms()?);
    let mut call_ids = Vec::new();
    for _ in 0..2 {
        let invite = alice.invitation(&offer, &calling("bob"));
        alice.wire.send(&invite)?;
        let refused = busy.expect("INVITE")?;
        busy.respond(&refused, 503)?;
        busy.expect("ACK")?;
        let invited = well.expect("INVITE")?;
        assert_ne!(invited.header("Via"), refused.header("Via"));
        // With the domain as its Contact, the dialog must stay with this server.
        let answer = floorcast_rig::sip::sdp(&site.media("bob")?.terms()?);
        let accepted = invited.response(200).tagged("core").with("Contact", "<sip:bob@core.test>");
        well.wire.send(&accepted.containing([answer]))?;
        well.expect("ACK")?;
        let accepted = alice.final_response(&invite)?;
        let call = alice.confirm(&accepted)?;
        alice.hang_up(call)?;
        let bye = well.expect("BYE")?;
        well.respond(&bye, 200)?;
        call_ids.extend(invited.header("Call-ID").map(str::to_owned));
    }
    // Only the first call has waited for it.
    assert_eq!(silent.expect("INVITE")?.header("Call-ID"), Some(&*call_ids[0]));
    while let Some(repeat) = silent.wire.poll(std::time::Duration::ZERO)? {
        assert_eq!(repeat.header("Call-ID"), Some(&*call_ids[0]));
    }
    for question in ["query[SRV] _sip._udp.core.test", "query[A] one.test"] {
        assert_eq!(dns.output().matches(question).count(), 1, "{}", dns.output());
    }
    Ok(())
}

fn the_records_choose_the_transport_unless_the_uri_does() -> Outcome {
    // Nothing listens on the first port, and there are too many for a datagram.
    let by_tcp = srv("_sip._tcp.core.test", &Vec::from_iter(5081..5111));
    let by_udp = srv("_sip._udp.core.test", &[5090]);
    for (uri, more) in [("sip:core.test", ""), ("sip:CORE.test.;transport=tcp", &by_udp)] {
        let host = Host::new()?;
        let _dns = host.name_server(600, &format!("{by_tcp} {more}"))?;
        let site = host.site(&format!("--sip-core {uri}"))?;
        let listener = host.namespace.within(|| TcpListener::bind((LOOPBACK, 5082)))?;
        let mut by_udp = host.server(5090)?;
        write(&mut site.phone("alice")?)?;
        let message = Wire::accept(&listener)?.receive()?;
        assert!(message.header("Via").context("no Via")?.starts_with("SIP/2.0/TCP "));
        assert_eq!(by_udp.wire.poll(std::time::Duration::ZERO)?, None);
    }
    Ok(())
}

fn without_records_or_with_a_port_the_address_is_used() -> Outcome {
    let host = Host::new()?;
    let records = srv("_sip._udp.core.test", &[5081]) + "--srv-host=_sip._udp.shut.test";
    let dns = host.name_server(600, &(records + " --host-record=shut.test,127.0.0.1"))?;
    let mut core = host.server(5060)?;
    for uri in ["sip:one.test", "sip:core.test:5060", "sip:localhost"] {
        delivers(&host.site(&format!("--sip-core {uri}"))?, &mut core)?;
    }
    // One says that it has no such service, and the other does not exist.
    for uri in ["sip:shut.test", "sip:none.test"] {
        let site = host.site(&format!("--sip-core {uri}"))?;
        let mut alice = site.phone("alice")?;
        let request = write(&mut alice)?;
        let result = alice.final_response(&request)?;
        assert_eq!(result.header("Delivery-Result"), Some("delivered=0;failed=1;pending=0"));
    }
    let log = dns.output();
    assert!(!log.contains("_udp.core.test") && !log.contains("localhost"), "{log}");
    Ok(())
}

fn an_answer_is_kept_for_its_ttl_and_while_no_other_comes() -> Outcome {
    let host = Host::new()?;
    let site = host.site("--sip-core sip:core.test;transport=udp")?;
    let (mut before, mut after) = (host.server(5081)?, host.server(5082)?);
    let dns = host.name_server(1, &srv("_sip._udp.core.test", &[5081]))?;
    delivers(&site, &mut before)?;
    drop(dns);
    let dns = host.name_server(0, &srv("_sip._udp.core.test", &[5082]))?;
    let mut alice = site.phone("alice")?;
    let moved = eventually("the new record is used", || {
        if let Some(message) = before.wire.poll(std::time::Duration::from_millis(50))? {
            before.respond(&message, 200)?;
        }
        write(&mut alice)?;
        after.wire.poll(std::time::Duration::ZERO)
    })?;
    after.respond(&moved, 200)?;
    drop(dns);
    let request = alice.request("MESSAGE", "bob").with("Content-Type", "text/plain");
    alice.wire.send(&Message { body: b"Still there".into(), ..request })?;
    while after.expect("MESSAGE")?.body != b"Still there" {}
    Ok(())
}

fn a_certificate_must_be_for_the_domain() -> Outcome {
    let (host, dir) = (Host::new()?, tempfile::tempdir()?);
    let _dns = host.name_server(600, &srv("_sips._tcp.core.test", &[5081, 5082]))?;
    let path = |name: &str| dir.path().join(name).display().to_string();
    let mut servers = Vec::new();
    for (name, port) in [("one.test", 5081), ("core.test", 5082)] {
        let (cert, key) = (path(name), path(&format!("{name}.key")));
        host.namespace.run(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -addext subjectAltName=DNS:{name} -addext basicConstraints=critical,CA:FALSE \
             -keyout {key} -out {cert}; cat {cert} >> {}",
            path("authorities")
        ))?;
        let serve = format!("openssl s_server -accept 127.0.0.1:{port} -cert {cert} -key {key}");
        let mut server = Program::start(&mut with_keyboard(&host.namespace, &serve), &[])?;
        server.prints("ACCEPT")?;
        servers.push(server);
    }
    let [ca, cert, key] = ["authorities", "one.test", "one.test.key"].map(path);
    let site = host.site(&format!(
        "--sip-core sips:core.test --sip-tls-listen 127.0.0.1:5071 --sip-tls-ca {ca} \
         --sip-tls-cert {cert} --sip-tls-key {key}"
    ))?;
    write(&mut site.phone("alice")?)?;
    servers[1].prints("Gate 3")?;
    servers[0].prints("alert bad certificate")?;
    ensure!(!servers[0].output().contains("MESSAGE"), "the target's own name was believed");

    // A Contact with the server's address is reached by the connection that it has proved.
    let mut alice = site.phone("alice")?;
    let mut invite = alice.invitation(&site.media("alice")?.terms()?, &calling("patrol"));
    invite.headers.retain(|(name, _)| name != "Contact");
    let accepted = alice.demand(&invite.with("Contact", "<sips:alice@127.0.0.1:5082>"))?;
    alice.confirm(&accepted)?;
    site.gateway.delete("/v1/calls/group:patrol")?;
    servers[1].prints("BYE sips:alice@")
}

fn a_contact_is_found_while_another_name_gets_no_answer() -> Outcome {
    let host = Host::new()?;
    let upstream = host.namespace.bind((LOOPBACK, 5353))?;
    let records = srv("_sip._udp.phones.test", &[5081]) + "--server=/slow.test/127.0.0.1#5353";
    let _dns = host.name_server(600, &records)?;
    let site = host.site("--sip-core sip:slow.test")?;
    let (mut alice, mut found) = (site.phone("alice")?, host.server(5081)?);
    write(&mut alice)?;
    upstream.recv(&mut [0; 512]).context("the slow name was not asked for")?;

    let mut invite = alice.invitation(&site.media("alice")?.terms()?, &calling("patrol"));
    invite.headers.retain(|(name, _)| name != "Contact");
    let accepted = alice.demand(&invite.with("Contact", "<sip:alice@phones.test>"))?;
    alice.confirm(&accepted)?;
    site.gateway.delete("/v1/calls/group:patrol")?;
    assert_eq!(found.expect("BYE")?.uri(), "sip:alice@phones.test");
    Ok(())
}

fn the_client_finds_its_server() -> Outcome {
    let host = Host::new()?;
    // The domain has no address, and its first server is down.
    let _dns = host.name_server(600, &srv("_sip._tcp.ptt.test", &[5081, GATEWAY.port()]))?;
    let site = host.site("")?;
    let flags = "--user sip:alice@test --call sip:patrol@test --leave-after 60";
    let mut alice =
        Program::start(&mut host.floorcast(&format!("client --sip ptt.test {flags}")), &[])?;
    alice.prints("joined")?;
    site.gateway.delete("/v1/calls/group:patrol")?;
    alice.prints("the call has ended")?;
    alice.succeeds()
}
