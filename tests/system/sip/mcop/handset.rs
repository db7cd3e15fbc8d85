//! The MCOP client's SIP, written out as text. It names no software, as its C core does not.

use anyhow::{Context, Result, ensure};
use floorcast_core::directory::DigestAlgorithm::Md5;
use floorcast_rig::Member;
use floorcast_rig::sip::{Call, Phone};
use floorcast_sip::Message;

use super::floor::Participant;
use crate::sip::site::Site;

const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
const FEATURES: [&str; 2] =
    ["+g.3gpp.mcptt", "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\""];

pub struct Handset {
    pub phone: Phone,
    pub media: Member,
    pub floor: Participant,
    password: String,
    cseq: u32,
    /// The registration's nonce, the algorithm that came with it, and how often it has been used.
    registration: Option<(String, String, u32)>,
}

impl Handset {
    pub fn new(site: &Site, user: &str, ssrc: u32) -> Result<Self> {
        let (password, media) = (site.set_password(user)?, site.media(user)?);
        let (socket, server) = (media.floor.try_clone()?, media.gateway_floor);
        let floor = Participant { socket, server, ssrc, is_pending: false };
        let phone = site.phone(user)?;
        Ok(Self { phone, media, floor, password, cseq: 2_000_000_000, registration: None })
    }

    /// Its MCPTT ID, which is its client ID too.
    pub fn id(&self) -> String {
        format!("sip:{}@test", self.phone.user)
    }

    pub fn register(&mut self) -> Result<Message> {
        self.ask("REGISTER", "Supported: path\r\n", &[])
    }

    pub fn log_on(&mut self) -> Result<Message> {
        let info = info(&[
            wrapped("mcptt-access-token", "String", "a.b.c"),
            wrapped("mcptt-client-id", "String", &self.id()),
        ]);
        let settings = format!(
            "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"{}\">\
             <am-settings><answer-mode>automatic</answer-mode></am-settings></entity></poc-settings>",
            self.id()
        );
        let parts = [(INFO, info), ("application/poc-settings+xml", settings)];
        self.ask("PUBLISH", "Event: poc-settings\r\nExpires: 4294967295\r\n", &parts)
    }

    pub fn subscribe(&mut self) -> Result<Message> {
        let parts = [(INFO, info(&[wrapped("mcptt-request-uri", "URI", &self.id())]))];
        self.ask("SUBSCRIBE", "Event: presence\r\nExpires: 4294967295\r\n", &parts)
    }

    pub fn affiliate(&mut self, group: &str) -> Result<Message> {
        let id = self.id();
        let pidf = format!(
            "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:m=\"urn:3gpp:ns:mcpttPresInfo:1.0\" \
             entity=\"{id}\"><tuple id=\"{id}\"><status><m:affiliation group=\"sip:{group}@test\"/>\
             </status></tuple><m:p-id>1</m:p-id></presence>"
        );
        let parts = [
            ("application/pidf+xml", pidf),
            (INFO, info(&[wrapped("mcptt-request-uri", "URI", &id)])),
        ];
        self.ask("PUBLISH", "Event: presence\r\nExpires: 4294967295\r\n", &parts)
    }

    /// Waits for a NOTIFY, and returns what the tuple with its own ID holds.
    pub fn notified(&mut self) -> Result<String> {
        let notify = self.phone.expect("NOTIFY")?;
        self.phone.respond(&notify, 200)?;
        let body = String::from_utf8(notify.body)?;
        let own = body.split_once(&format!("<tuple id=\"{}\">", self.id()));
        Ok(own
            .context("no tuple is its own")?
            .1
            .split("</tuple>")
            .next()
            .unwrap_or_default()
            .into())
    }

    /// Joins a chat, and returns the dialog with the floor's parameters in the answer.
    pub fn join(&mut self, group: &str, is_emergency: bool) -> Result<(Call, String)> {
        let mut elements = vec![
            "<session-type>chat</session-type>".into(),
            wrapped("mcptt-request-uri", "URI", &format!("sip:{group}@test")),
        ];
        if is_emergency {
            elements.push(wrapped("emergency-ind", "Boolean", "true"));
            elements.push(wrapped("alert-ind", "Boolean", "false"));
        }
        elements.push(wrapped("mcptt-client-id", "String", ""));
        let accept = FEATURES.map(|tag| format!("Accept-Contact: *;{tag};require;explicit\r\n"));
        let headers = accept.concat() + "Supported: 100rel\r\nAnswer-Mode: Auto\r\n";
        let parts = [("application/sdp", self.offer()?), (INFO, info(&elements))];
        let accepted = self.ask("INVITE", &headers, &parts)?;
        self.media.connect(&accepted)?;
        let body = String::from_utf8_lossy(&accepted.body);
        let floor =
            body.lines().find_map(|line| line.strip_prefix("a=fmtp:MCPTT ")).unwrap_or_default();
        self.floor.server = self.media.gateway_floor;
        self.floor.is_pending = floor.contains("mc_implicit_request");
        Ok((self.phone.confirm(&accepted)?, floor.into()))
    }

    /// Answers a re-INVITE with its old offer. Returns whether it has read of an emergency.
    pub fn answer_again(&mut self) -> Result<bool> {
        let invite = self.phone.expect("INVITE")?;
        let (content_type, body) =
            multipart(&[("application/sdp", self.offer()?), (INFO, info(&[]))]);
        let accepted =
            invite.response(200).with("Contact", self.contact()).with("Content-Type", content_type);
        self.phone.wire.send(&Message { body: body.into(), ..accepted })?;
        self.phone.expect("ACK")?;
        let told = String::from_utf8(invite.body)?;
        Ok(told.contains("<mcptt-called-party-id")
            && told.contains(&wrapped("emergency-ind", "Boolean", "true")))
    }

    fn offer(&self) -> Result<String> {
        let (voice, floor) = (self.media.media.local_addr()?, self.media.floor.local_addr()?);
        let sources = ["cname:c", "mslabel:m", "label:l"]
            .map(|own| format!("a=ssrc:{} {own}\r\n", self.floor.ssrc));
        Ok(format!(
            "v=0\r\no=organization 1983 678901 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
             m=audio {} RTP/AVP 96\r\ni=speech\r\na=rtpmap:96 AMR-WB/16000/1\r\na=sendrecv\r\n{}\
             m=application {} udp MCPTT\r\na=fmtp:MCPTT mc_priority=7;mc_granted;mc_implicit_request\r\n",
            voice.port(),
            sources.concat(),
            floor.port(),
            ip = voice.ip(),
        ))
    }

    fn contact(&self) -> String {
        format!(
            "<sip:{}@{};transport=udp>;{}",
            self.phone.user,
            self.phone.wire.local.address,
            FEATURES.join(";")
        )
    }

    /// Sends a request, and again with the password if that is asked for. It must succeed.
    fn ask(&mut self, method: &str, headers: &str, parts: &[(&str, String)]) -> Result<Message> {
        let is_register = method == "REGISTER";
        let call_id = if is_register { self.floor.ssrc } else { self.cseq };
        let mut challenge = self.registration.take_if(|_| is_register);
        for _ in 0..2 {
            let request = self.write(method, call_id, headers, parts, challenge.as_mut());
            self.phone.wire.send_bytes(request.as_bytes())?;
            let response =
                self.phone.final_response(&Message::parse(request.as_bytes()).unwrap())?;
            // Of several challenges it keeps the last, and answers in MD5 whatever that names.
            let Some(last) = response.lines("WWW-Authenticate").last() else {
                ensure!(response.status() == 200, "{method} was refused: {response:?}");
                self.registration = challenge.filter(|_| is_register).or(self.registration.take());
                return Ok(response);
            };
            let field =
                |name| last.split_once(name).unwrap().1.split(',').next().unwrap().replace('"', "");
            challenge = Some((field("nonce="), field("algorithm="), 0));
        }
        anyhow::bail!("{method} was challenged twice")
    }

    fn write(
        &mut self,
        method: &str,
        call_id: u32,
        headers: &str,
        parts: &[(&str, String)],
        challenge: Option<&mut (String, String, u32)>,
    ) -> String {
        self.cseq += 1;
        let (id, cseq, name) = (self.id(), self.cseq, format!("{}@test", self.phone.user));
        let (uri, to, expires) = match method {
            "REGISTER" => ("sip:test", &*id, ";expires=1700"),
            _ => ("sip:mcptt@test", "sip:mcptt@test", ""),
        };
        let start =
            format!("Authorization: Digest username=\"{name}\",realm=\"test\",uri=\"{uri}\"");
        let credentials = match challenge {
            Some((nonce, algorithm, count)) => {
                *count += 1;
                let secret = Md5.hash(&format!("{name}:test:{}", self.password));
                let request = Md5.hash(&format!("{method}:{uri}"));
                let response = Md5.hash(&format!("{secret}:{nonce}:{count:08x}:c:auth:{request}"));
                format!(
                    "{start},nonce=\"{nonce}\",response=\"{response}\",algorithm={algorithm},\
                     cnonce=\"c\",qop=auth,nc={count:08x}\r\n"
                )
            }
            None if method == "REGISTER" => format!("{start},nonce=\"\",response=\"\"\r\n"),
            None => String::new(),
        };
        let (content_type, body) = multipart(parts);
        let content_type = if body.is_empty() {
            String::new()
        } else {
            format!("Content-Type: {content_type}\r\n")
        };
        format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK{cseq};rport\r\n\
             From: <{id}>;tag={call_id}\r\nTo: <{to}>\r\nContact: {}{expires}\r\n\
             Call-ID: {call_id}-{name}\r\nCSeq: {cseq} {method}\r\n{content_type}\
             Content-Length: {}\r\nMax-Forwards: 70\r\n{credentials}\
             P-Preferred-Identity: <{id}>\r\n{headers}\r\n{body}",
            self.phone.wire.local.address,
            self.contact(),
            body.len(),
        )
    }
}

fn wrapped(name: &str, kind: &str, value: &str) -> String {
    format!("<{name} type=\"Normal\"><mcptt{kind}>{value}</mcptt{kind}></{name}>")
}

fn info(elements: &[String]) -> String {
    let root = "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\">";
    format!("{root}<mcptt-Params>{}</mcptt-Params></mcpttinfo>", elements.concat())
}

/// The Content-Type, and the body.
fn multipart(parts: &[(&str, String)]) -> (&'static str, String) {
    let each = parts
        .iter()
        .map(|(kind, text)| format!("--1983\r\nContent-Type: {kind}\r\n\r\n{text}\r\n"));
    let end = (!parts.is_empty()).then(|| "--1983--\r\n".into());
    ("multipart/mixed;boundary=1983", each.chain(end).collect())
}
