//! A PCRF that remembers what it is asked for, and grants only what Open5GS would.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use floorcast_diameter::dictionary::{application, avp, command, result, vendor};
use floorcast_diameter::{Avp, Avps, Error, Message};

use crate::rules::{self, PccRule};
use crate::server::{Presence, Sender, Server, Service};

/// Rx-Request-Type.
const UPDATE: u32 = 1;

/// An Rx session, as last described.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PcrfSession {
    /// The whole Session-Id.
    pub id: String,
    /// The user's URI.
    pub subscriber: String,
    /// The address of the user's equipment.
    pub ue: IpAddr,
    /// Reservation-Priority.
    pub priority: u32,
    /// MCPTT-Identifier.
    pub mcptt_identifier: String,
    /// Each Flow-Description.
    pub flows: Vec<String>,
}

#[derive(Default)]
struct Sessions {
    open: BTreeMap<String, PcrfSession>,
    /// By Session-Id.
    rules: BTreeMap<String, Vec<PccRule>>,
    refusing: bool,
    news: Vec<Message>,
}

/// A PCRF for one gateway, named `pcrf.core.example`.
pub struct Pcrf(Server<Sessions>);

impl Pcrf {
    /// Starts it in the calling thread's network namespace.
    pub fn start(listen: SocketAddr) -> io::Result<Self> {
        Server::start(listen, Sessions::default()).map(Self)
    }

    /// Where it answers Rx.
    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// Has it refuse to create and modify sessions, or stop doing so.
    pub fn refuse(&self, refusing: bool) {
        self.0.lock().service.refusing = refusing;
    }

    /// Has it vanish or come back.
    pub fn set_presence(&self, presence: Presence) {
        self.0.lock().presence = presence;
    }

    /// Forgets all sessions, drops its connections, and changes its Origin-State-Id.
    pub fn restart(&self) {
        let mut state = self.0.lock();
        state.drop_connections();
        state.incarnation += 1;
        state.service.open.clear();
        state.service.rules.clear();
    }

    /// Sends a Re-Auth-Request with this Specific-Action.
    pub fn report(&self, session: &str, action: u32) {
        self.ask(command::RE_AUTH, session, avp::SPECIFIC_ACTION.u32(action));
    }

    /// Sends an Abort-Session-Request. The session stays until the gateway releases it.
    pub fn abort(&self, session: &str) {
        self.ask(command::ABORT_SESSION, session, avp::ABORT_CAUSE.u32(0));
    }

    /// The open sessions, in the order of their Session-Ids.
    pub fn sessions(&self) -> Vec<PcrfSession> {
        self.0.lock().service.open.values().cloned().collect()
    }

    /// The rules that it has made for a session, each of which would get a bearer.
    pub fn rules(&self, session: &str) -> Vec<PccRule> {
        self.0.lock().service.rules.get(session).cloned().unwrap_or_default()
    }

    /// The Diameter messages that it has read and written, as they were on the wire.
    pub fn transcript(&self) -> Vec<(Sender, Vec<u8>)> {
        self.0.lock().transcript.clone()
    }

    fn ask(&self, command: u32, session: &str, detail: Avp) {
        let application = avp::AUTH_APPLICATION_ID.u32(application::RX);
        let avps = [avp::SESSION_ID.octets(session), application, detail];
        self.0.lock().service.news.push(Message::request(application::RX, command).with(avps));
    }
}

impl Service for Sessions {
    const NAME: &str = "pcrf";
    const APPLICATION: u32 = application::RX;

    fn answer(&mut self, request: &Message) -> Result<Message, Error> {
        let id = request.avps.get(avp::SESSION_ID)?.text()?;
        let updating = request.avps.optional(avp::RX_REQUEST_TYPE, Avp::u32)? == Some(UPDATE);
        let unknown = request.answer(result::UNKNOWN_SESSION_ID);
        let success = request.answer(result::SUCCESS);
        Ok(match request.command {
            command::SESSION_TERMINATION => {
                self.rules.remove(id);
                self.open.remove(id).map_or(unknown, |_| success)
            }
            command::AA if self.refusing => refusal(success, rules::NOT_AUTHORIZED),
            command::AA if updating && !self.open.contains_key(id) => unknown,
            command::AA => {
                let session = read_session(id, &request.avps)?;
                let mut installed = self.rules.get(id).cloned().unwrap_or_default();
                if let Some(code) = rules::install(&mut installed, &request.avps)? {
                    return Ok(refusal(success, code));
                }
                self.rules.insert(id.into(), installed);
                self.open.insert(id.into(), session);
                success.with([avp::AUTH_APPLICATION_ID.u32(application::RX)])
            }
            other => return Err(Error::Command(other)),
        })
    }

    fn due(&mut self) -> Vec<Message> {
        std::mem::take(&mut self.news)
    }
}

/// An Experimental-Result takes the place of the Result-Code.
fn refusal(mut answer: Message, code: u32) -> Message {
    answer.avps.0.retain(|avp| avp.code != avp::RESULT_CODE);
    answer.with([avp::EXPERIMENTAL_RESULT
        .group([avp::VENDOR_ID.u32(vendor::TGPP), avp::EXPERIMENTAL_RESULT_CODE.u32(code)])])
}

fn read_session(id: &str, avps: &Avps) -> Result<PcrfSession, Error> {
    let text = |avp: &Avp| avp.text().map(str::to_owned);
    let ue = match avps.optional(avp::FRAMED_IPV6_PREFIX, Avp::array::<18>)? {
        Some([_reserved, _length, address @ ..]) => IpAddr::from(address),
        None => avps.get(avp::FRAMED_IP_ADDRESS)?.array::<4>()?.into(),
    };
    let mut flows = Vec::new();
    for component in avps.each(avp::MEDIA_COMPONENT_DESCRIPTION, Avp::group)? {
        for part in component.each(avp::MEDIA_SUB_COMPONENT, Avp::group)? {
            flows.extend(part.each(avp::FLOW_DESCRIPTION, text)?);
        }
    }
    Ok(PcrfSession {
        id: id.into(),
        subscriber: text(avps.get(avp::SUBSCRIPTION_ID)?.group()?.get(avp::SUBSCRIPTION_ID_DATA)?)?,
        ue,
        priority: avps.get(avp::RESERVATION_PRIORITY)?.u32()?,
        mcptt_identifier: text(avps.get(avp::MCPTT_IDENTIFIER)?)?,
        flows,
    })
}
