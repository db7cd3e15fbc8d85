//! What MB2-C and Rx have in common.

use std::fmt::Debug;
use std::time::Duration;

use crate::dictionary::{avp, vendor};
use crate::{Avp, Failure, Message, Reason};

/// Whom to talk to, as whom, and how patiently. Each time is kept between 1 ms and a day.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settings {
    /// The server or agent, as `host:port`. It is looked up for each connection.
    pub peer: String,
    /// Our name. It is part of each Session-Id.
    pub origin_host: String,
    /// Our realm.
    pub origin_realm: String,
    /// The server's realm.
    pub destination_realm: String,
    /// The server's name, where the realm has more than one.
    pub destination_host: Option<String>,
    /// Tw: a quiet peer is probed after one, is down after two, and is left after three.
    pub watchdog: Duration,
    /// How long an answer, or a new connection, is waited for.
    pub request_timeout: Duration,
    /// The first wait before connecting again. It doubles up to 30 s, or stays if it is longer.
    pub reconnect: Duration,
}

/// What a link reports.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event<A: Application> {
    /// Requests can be sent.
    Up,
    /// Requests fail at once. While it lasts, this comes again only if the reason changes.
    Down(Reason),
    /// The server has lost its state. This comes before whatever else the same message causes.
    Restarted,
    /// The end of a request.
    Answer {
        /// What the request was sent with.
        tag: u64,
        /// How it ended.
        result: Result<A::Answer, Failure>,
    },
    /// News from the server, which has been answered already.
    Notification(A::Notification),
}

/// The client's side of a Diameter application.
pub trait Application: Debug + Send + 'static {
    /// The Application-ID.
    const ID: u32;
    /// What can be asked.
    type Request: Debug + Clone + Eq + Send;
    /// What success brings.
    type Answer: Debug + Clone + Eq + Send;
    /// What the server says unasked.
    type Notification: Debug + Clone + Eq + Send;

    /// The message for a request, less its origin. `unique` can serve for a Session-Id.
    fn write(request: &Self::Request, settings: &Settings, unique: u64)
    -> Result<Message, Failure>;

    /// Reads the answer to a request.
    fn read(request: &Self::Request, answer: &Message) -> Result<Self::Answer, Failure>;

    /// The answer to a request of the server's, and what that request said.
    fn serve(request: &Message, settings: &Settings) -> (Message, Vec<Self::Notification>);
}

impl Settings {
    /// A request with its session and destination.
    pub(crate) fn request(&self, application: u32, command: u32, session: u64) -> Message {
        // RFC 6733, section 8.8.
        let session = format!("{};{};{}", self.origin_host, session >> 32, session as u32);
        Message::request(application, command)
            .with([
                avp::SESSION_ID.octets(session),
                avp::AUTH_APPLICATION_ID.u32(application),
                avp::DESTINATION_REALM.octets(&self.destination_realm),
            ])
            .with(self.destination_host.as_ref().map(|host| avp::DESTINATION_HOST.octets(host)))
    }

    /// The unique part of a Session-Id, if it is one of ours.
    pub(crate) fn session(&self, id: &str) -> Option<u64> {
        let (high, low) = id.strip_prefix(&self.origin_host)?.strip_prefix(';')?.split_once(';')?;
        Some(u64::from(high.parse::<u32>().ok()?) << 32 | u64::from(low.parse::<u32>().ok()?))
    }
}

/// Supported-Features for an application's first list.
pub(crate) fn supported_features(bits: u32) -> Avp {
    avp::SUPPORTED_FEATURES.group([
        avp::VENDOR_ID.u32(vendor::TGPP),
        avp::FEATURE_LIST_ID.u32(1),
        avp::FEATURE_LIST.u32(bits),
    ])
}

pub(crate) fn require(valid: bool, rule: &'static str) -> Result<(), Failure> {
    if valid { Ok(()) } else { Err(Failure::Invalid(rule)) }
}
