//! Kamailio, with the configuration that is shipped.

use std::net::SocketAddr;

use crate::{Network, Program};

const CONFIGURATION: &[u8] = include_bytes!("../../../../ops/kamailio.cfg");
const VERSIONS: &[u8] = b"table_name(string) table_version(int)\nsubscriber:7\n";

/// A SIP core on the clients' host.
#[derive(Debug)]
pub struct Kamailio(pub Program);

impl Kamailio {
    /// Where it listens. Its clients should be at other addresses: see [`Network::on_link`].
    pub const ADDRESS: SocketAddr = SocketAddr::new(Network::CLIENT, 5060);
    /// The flags of a gateway that it serves.
    pub const FLAGS: &str = "--sip-trust 198.18.0.2 --sip-core sip:198.18.0.2:5060";

    /// Routes to the first of `nodes`, and takes requests from them all. If there are `passwords`,
    /// by user name, it asks for them.
    pub fn start(
        network: &Network,
        nodes: &[SocketAddr],
        passwords: &[(&str, &str)],
    ) -> anyhow::Result<Self> {
        let sources: Vec<String> = nodes.iter().map(|node| node.ip().to_string()).collect();
        let mut settings = vec![
            format!("LISTEN={}", Self::ADDRESS),
            format!("FLOORCAST=\"sip:{}\"", nodes[0]),
            format!("FROM_FLOORCAST=\"^({}):\"", sources.join("|").replace('.', "[.]")),
        ];
        let mut subscribers = "username(string) domain(string) password(string)\n".to_owned();
        for (user, password) in passwords {
            subscribers += &format!("{user}:test:{password}\n");
        }
        if !passwords.is_empty() {
            settings.push("SUBSCRIBERS=\"text:///proc/self/cwd\"".into());
        }
        // Its workers would outlive a parent that is killed, but not their PID namespace.
        let mut command = network.clients.command("unshare");
        command.args("--pid --kill-child kamailio -DD -E -f kamailio.cfg -w . -Y .".split(' '));
        command.args(settings.iter().flat_map(|setting| ["-A", setting]));
        let files = [
            ("kamailio.cfg", CONFIGURATION),
            ("subscriber", subscribers.as_bytes()),
            ("version", VERSIONS),
        ];
        let mut program = Program::start(&mut command, &files)?;
        program.binds(&network.clients, Self::ADDRESS)?;
        let query = format!("ss -Htln src {}", Self::ADDRESS);
        program.until("it takes TCP", |_| Ok(network.clients.run(&query)?.find(':')))?;
        Ok(Self(program))
    }
}
