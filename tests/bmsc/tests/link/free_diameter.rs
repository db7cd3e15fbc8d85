//! freeDiameter as a relay between the link and the BM-SC.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use floorcast_bmsc::Bmsc;
use floorcast_diameter::dictionary::avp;
use floorcast_diameter::mb2::{Answer, Notification, Request};
use floorcast_diameter::{Event, Mb2, Message, Settings};
use floorcast_rig::{Namespace, eventually};

use crate::bed::{Gateway, lacks, settings, skip};

const EXTENSION: &str = "/usr/lib/freeDiameter/acl_wl.fdx";
/// It wants a certificate even when no peer uses TLS.
const CERTIFICATE: &str = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
    -subj /CN=relay.agents.example -keyout key.pem -out cert.pem";
const CONFIGURATION: &str = r#"
    Identity = "relay.agents.example";
    Realm = "agents.example";
    Port = 3868;
    SecPort = 0;
    No_SCTP;
    No_IPv6;
    ListenOn = "198.18.0.1";
    TLS_Cred = "cert.pem", "key.pem";
    TLS_CA = "cert.pem";
    LoadExtension = "acl_wl.fdx" : "acl.conf";
    LoadExtension = "dbg_msg_dumps.fdx" : "0x0040";
    ConnectPeer = "bmsc.core.example" { ConnectTo = "198.18.0.1"; Port = 3870; No_TLS; };
"#;

struct Relay(Child);

impl Drop for Relay {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

fn start_relay(namespace: &Namespace, folder: &Path) -> Relay {
    let mut openssl = Command::new("openssl");
    let made = openssl.args(CERTIFICATE.split_whitespace()).current_dir(folder).output().unwrap();
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
    fs::write(folder.join("relay.conf"), CONFIGURATION).unwrap();
    fs::write(folder.join("acl.conf"), "ALLOW_IPSEC gateway.ptt.example\n").unwrap();
    let log = File::create(folder.join("log")).unwrap();
    let mut relay = namespace.command("freeDiameterd");
    Relay(relay.args(["-c", "./relay.conf"]).current_dir(folder).stdout(log).spawn().unwrap())
}

#[test]
fn free_diameter_greets_watches_and_relays() {
    if ["freeDiameterd", EXTENSION, "openssl", "ip"].into_iter().any(lacks) {
        return;
    }
    let namespace = match Namespace::new() {
        Ok(namespace) => namespace,
        Err(error) => return assert!(skip(&format!("{error:#}"))),
    };
    namespace.run("ip address add 198.18.0.1/32 dev lo").unwrap();
    let listen = "198.18.0.1:3870".parse().unwrap();
    let bmsc = floorcast_bmsc::Settings { listen, ..Default::default() };
    let bmsc = namespace.within(|| Bmsc::start(bmsc)).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let _relay = start_relay(&namespace, folder.path());
    let await_log = |words: &[&str], times| {
        let log = || fs::read_to_string(folder.path().join("log")).unwrap();
        let has_words = |line: &&str| words.iter().all(|word| line.contains(word));
        let logged = || Ok((log().lines().filter(has_words).count() >= times).then_some(()));
        assert!(eventually("it is logged", logged).is_ok(), "no {words:?} in {}", log());
    };
    await_log(&["'STATE_OPEN'", "bmsc.core.example"], 1);

    let relay = settings("198.18.0.1:3868".parse().unwrap());
    let watched = Settings { watchdog: Duration::from_secs(1), ..relay };
    let gateway = namespace.within(|| Gateway::<Mb2>::start(watched));
    assert_eq!(gateway.next_but_down(), Event::Up);
    await_log(&["SND to 'gateway.ptt.example'", "Device-Watchdog-Answer"], 2);

    let (bearer, tunnel) = gateway.start_bearer(&[3, 4]);
    let running = bmsc.bearers().remove(0);
    assert_eq!((running.id, running.tunnel, running.areas), (bearer, tunnel, vec![3, 4]));
    let greeting = Message::decode(&bmsc.transcript()[0].1).unwrap();
    assert_eq!(greeting.avps.get(avp::PRODUCT_NAME).unwrap().text(), Ok("freeDiameter"));

    bmsc.terminate(bearer);
    assert_eq!(gateway.next(), Event::Notification(Notification::BearerTerminated(bearer)));
    assert_eq!(gateway.ask(Request::Heartbeat), Ok(Answer::Alive));
    gateway.stop();
    await_log(&["SND to 'gateway.ptt.example'", "Disconnect-Peer-Answer"], 1);
}
