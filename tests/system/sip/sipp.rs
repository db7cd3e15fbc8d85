//! SIPp as an MCPTT client. The messages are written out here, and share no code with the gateway.
//! Voice and floor control use the test's own sockets, which the SDP names.

use anyhow::{Context, Result};
use floorcast_rig::{Member, Network};
use serde_json::Value;
use tempfile::TempDir;

use super::kamailio::CORE;
use super::{Program, Site, USERS};
use crate::Outcome;

const SERVICE: &str = "sip:mcptt@example.org";
const CONTACT: &str = "Contact: <sip:[service]@[local_ip]:[local_port]>;+g.3gpp.mcptt";
const TRYING: &str = r#"<recv response="100" optional="true"/>"#;

pub struct Sipp<'a> {
    site: &'a Site,
    user: &'static str,
    address: std::net::SocketAddr,
    pub handset: Member,
    files: TempDir,
}

impl<'a> Sipp<'a> {
    /// A client at an address that the gateway does not trust.
    pub fn new(site: &'a Site, user: &'static str) -> Result<Self> {
        let index = USERS.iter().position(|own| *own == user).context("no such user")?;
        let address = (Network::on_link(1 + index as u8), 5060).into();
        Ok(Self { site, user, address, handset: site.handset(user)?, files: TempDir::new()? })
    }

    /// Registers, affiliates to `group-team`, and is notified that it has.
    pub fn log_on(&self) -> Result<Program> {
        let own = "sip:[service]@example.org";
        let presence = "Event: presence\nExpires: 4294967295\nContent-Type: application/pidf+xml";
        let wish = r#"<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0"
            entity="sip:[service]@example.org"><tuple id="sipp"><status>
            <m:affiliation group="sip:group-team@example.org"/></status></tuple></presence>"#;
        let steps = [
            self.request(1, "REGISTER", ("sip:example.org", own), "Expires: 600", ""),
            self.request(3, "PUBLISH", (SERVICE, own), presence, wish),
            self.request(5, "SUBSCRIBE", (SERVICE, own), "Event: presence\nExpires: 0", ""),
            receive("NOTIFY", "group-team@example.org. status=.affiliated"),
            accept(),
        ];
        self.play("log-on", &steps.concat())
    }

    /// Calls, with these elements in its `mcpttinfo`, and stays until [`Self::hang_up`]. It also
    /// claims to be Dave, which the core must not pass on.
    pub fn call(&self, name: &str, elements: &str) -> Result<Program> {
        let body = format!(
            "--b\nContent-Type: application/vnd.3gpp.mcptt-info+xml\n\n\
             <mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>\n\
             --b\nContent-Type: application/sdp\n\n{}\n\n--b--",
            self.sdp()?
        );
        let headers =
            "P-Asserted-Identity: <sip:dave@example.org>\nContent-Type: multipart/mixed;boundary=b";
        let in_dialog = |method, cseq| {
            let head = head(method, "[next_url]", "[branch]", cseq);
            format!("{head}\n[routes]\nTo: <{SERVICE}>[peer_tag_param]\nContent-Length: 0\n")
        };
        let steps = [
            self.request(1, "INVITE", (SERVICE, SERVICE), headers, &body),
            send("", &in_dialog("ACK", 2)),
            r#"<recv request="INFO"/>"#.into(),
            send(r#"retrans="500""#, &in_dialog("BYE", 3)),
            r#"<recv response="200"/>"#.into(),
        ];
        self.play(name, &steps.concat())
    }

    /// Accepts an INVITE that matches `pattern`, and stays until the server hangs up.
    pub fn answer(&self, pattern: &str) -> Result<Program> {
        let answer = format!(
            "SIP/2.0 200 OK\n[last_Via:]\n[last_Record-Route:]\n[last_From:]\n[last_To:];tag=callee\n\
             [last_Call-ID:]\n[last_CSeq:]\n{CONTACT}\nContent-Type: application/sdp\n\
             Content-Length: [len]\n\n{}\n",
            self.sdp()?
        );
        let steps = [
            receive("INVITE", pattern),
            send(r#"retrans="500""#, &answer),
            r#"<recv request="ACK"/><recv request="BYE"/>"#.into(),
            accept(),
        ];
        self.play("answer", &steps.concat())
    }

    /// Gives SIPp the cue that [`Self::call`] waits for.
    pub fn hang_up(&self, name: &str) -> Outcome {
        let cue = format!(
            "INFO sip:sipp SIP/2.0\r\nVia: SIP/2.0/UDP test;branch=z9hG4bKcue\r\n\
             From: <sip:test>;tag=1\r\nTo: <sip:sipp>\r\nCall-ID: {name}-{}\r\nCSeq: 1 INFO\r\n\r\n",
            self.user
        );
        self.site
            .network
            .clients
            .bind((Network::CLIENT, 0))?
            .send_to(cue.as_bytes(), self.address)?;
        Ok(())
    }

    /// Points the handset at this user's leg among `legs`.
    pub fn aim(&mut self, legs: &[Value]) -> Outcome {
        let id = format!("sip:{}@example.org", self.user);
        let leg = legs.iter().find(|leg| leg["client"]["user"] == id).context("no leg")?;
        self.handset.gateway_media = serde_json::from_value(leg["media"].clone())?;
        self.handset.gateway_floor = serde_json::from_value(leg["floor"].clone())?;
        Ok(())
    }

    fn sdp(&self) -> Result<String> {
        let (voice, floor) = (self.handset.media.local_addr()?, self.handset.floor.local_addr()?);
        Ok(format!(
            "v=0\no=- 1 1 IN IP4 {ip}\ns=-\nc=IN IP4 {ip}\nt=0 0\nm=audio {} RTP/AVP 0\n\
             m=application {} udp MCPTT\na=fmtp:MCPTT mc_queueing",
            voice.port(),
            floor.port(),
            ip = voice.ip()
        ))
    }

    /// A request that is challenged, sent again with the password, and accepted.
    fn request(
        &self,
        cseq: u32,
        method: &str,
        uris: (&str, &str),
        more: &str,
        body: &str,
    ) -> String {
        let (uri, to) = uris;
        let branch = |cseq| format!("z9hG4bK-[call_id]-{cseq}");
        let attempt = |cseq, credentials: &str| {
            let head = head(method, uri, &branch(cseq), cseq);
            let text = format!(
                "{head}\nTo: <{to}>\n{CONTACT}\n{credentials}{more}\nContent-Length: [len]\n\n{body}\n"
            );
            send(r#"retrans="500""#, &text) + TRYING
        };
        let challenge = if method == "REGISTER" { 401 } else { 407 };
        let ack = head("ACK", uri, &branch(cseq), cseq) + "\n[last_To:]\nContent-Length: 0\n";
        let user = self.user;
        [
            attempt(cseq, ""),
            format!(r#"<recv response="{challenge}" auth="true"/>"#),
            if method == "INVITE" { send("", &ack) } else { String::new() },
            attempt(
                cseq + 1,
                &format!("[authentication username={user} password={user}-secret]\n"),
            ),
            r#"<recv response="200" rrs="true"/>"#.into(),
        ]
        .concat()
    }

    fn play(&self, name: &str, steps: &str) -> Result<Program> {
        let file = self.files.path().join(format!("{name}.xml"));
        let steps = steps.replace("/><recv", "/>\n<recv");
        std::fs::write(
            &file,
            format!("<?xml version=\"1.0\"?>\n<scenario>\n{steps}\n</scenario>\n"),
        )?;
        let (user, ip) = (self.user, self.address.ip());
        let flags =
            format!("{CORE} -m 1 -r 1000 -nostdin -s {user} -i {ip} -p 5060 -bind_local -ci {ip}");
        let mut command = self.site.network.clients.command("sipp");
        command.args(flags.split(' ')).args(["-cid_str", &format!("{name}-{user}"), "-sf"]);
        Program::start(command.arg(file).current_dir(self.files.path()))
    }
}

fn head(method: &str, uri: &str, branch: &str, cseq: u32) -> String {
    format!(
        "{method} {uri} SIP/2.0\nVia: SIP/2.0/UDP [local_ip]:[local_port];branch={branch}\n\
         Max-Forwards: 70\nFrom: <sip:[service]@example.org>;tag=sipp\nCall-ID: [call_id]\n\
         CSeq: {cseq} {method}"
    )
}

fn send(attributes: &str, message: &str) -> String {
    format!("\n<send {attributes}>\n<![CDATA[\n{message}\n]]>\n</send>\n")
}

fn receive(method: &str, pattern: &str) -> String {
    format!(
        r#"<recv request="{method}"><action>
           <ereg regexp="{pattern}" search_in="msg" check_it="true" assign_to="seen"/>
           </action></recv><Reference variables="seen"/>"#
    )
}

fn accept() -> String {
    let echo = "[last_Via:]\n[last_From:]\n[last_To:]\n[last_Call-ID:]\n[last_CSeq:]";
    send("", &format!("SIP/2.0 200 OK\n{echo}\nContent-Length: 0\n"))
}
