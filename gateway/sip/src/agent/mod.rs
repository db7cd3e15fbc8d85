//! The application server: SIP on one side, the core's exchange on the other.

mod affiliation;
mod answering;
mod bindings;
mod conversation;
mod identity;
mod in_dialog;
mod inviting;
mod keying;
mod mbms;
mod messaging;
mod naming;
mod partner;
mod provisional;
mod reconnection;
mod refer;
mod refusal;
mod registrar;
mod release_13;
mod routing;
mod session_timer;
mod subscription;

use std::collections::{BTreeSet, HashMap, VecDeque};

use floorcast_core::exchange::{Client, DeliveryId, Exchange, Output, SessionId};
use floorcast_core::ledger::{Change, Damage, Records, Table};
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Id, Stamp};

use self::bindings::Reach;
use self::conversation::Conversation;
use self::identity::Nonces;
use self::reconnection::Bye;
use self::refusal::Refusal;
use self::subscription::Subscription;
use crate::body::{Content, encoding};
use crate::{Command, Incoming, Input, Listener, Message, Reply, Tokens};

const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, PRACK, OPTIONS, UPDATE, INFO, REFER, MESSAGE, PUBLISH, \
                     SUBSCRIBE, REGISTER";
/// The longest subscription, and the longest that service settings hold, in seconds. Clients ask
/// for 4294967295, and some count what they get in a signed 32-bit number of milliseconds.
const LONGEST_EXPIRES: u32 = 2_000_000;
/// The extensions that a request may require.
const EXTENSIONS: [&str; 9] = [
    "100rel",
    "path",
    "timer",
    "norefersub",
    "tdialog",
    "multiple-refer",
    "recipient-list-invite",
    "recipient-list-message",
    "resource-priority",
];

/// What an operator chooses about the application server.
#[derive(Debug, Clone)]
pub struct Settings {
    /// Where it takes SIP.
    pub listeners: Vec<Listener>,
    /// Its public service identity.
    pub service: Id,
    /// The URI of the SIP core to send requests to; by default, where they came from.
    pub core: Option<String>,
    /// The session interval that it asks for, in seconds (RFC 4028).
    pub session_expires: u32,
}

/// The application server's state.
///
/// Give it inputs, and call [`handle_timeout`](Self::handle_timeout) at
/// [`next_deadline`](Self::next_deadline), through [`Agent::with`]. Afterwards, and after any other
/// input to the exchange, take everything from [`Server::poll_command`].
#[derive(Debug)]
pub struct Agent {
    settings: Settings,
    tokens: Tokens,
    nonces: Nonces,
    /// By our tag.
    conversations: Table<String, Conversation>,
    tags: HashMap<SessionId, String>,
    /// The tag of each INVITE that has no final response yet, by its transaction.
    unanswered: HashMap<u64, String>,
    /// By our tag.
    byes: HashMap<String, Bye>,
    /// By our tag.
    subscriptions: Table<String, Subscription>,
    /// Each subscription's tag, after the user whom it watches.
    watchers: BTreeSet<(Name, String)>,
    /// The same after its subscriber.
    subscribers: BTreeSet<(Name, String)>,
    /// By user.
    reaches: Table<String, Reach>,
    /// Who waits for the result of short data.
    senders: HashMap<DeliveryId, Reply>,
    receipts: messaging::Receipts,
    reports: mbms::Reports,
    publications: partner::Publications,
    commands: VecDeque<Command>,
}

/// An agent at work on its exchange, which has been told the time.
#[derive(Debug)]
pub struct Server<'a, P> {
    agent: &'a mut Agent,
    exchange: &'a mut Exchange<P>,
}

/// A request whose sender is known and whose body has been read.
struct Request<'a> {
    incoming: &'a Incoming,
    reply: &'a Reply,
    user: Name,
    client: Client,
    content: Content,
}

/// The response to a request; none if it comes later, or has been sent.
type Outcome = Result<Option<Message>, Refusal>;

impl Agent {
    /// An agent with what was stored in `records`. Call [`Server::resume`] next.
    pub fn open(settings: Settings, tokens: Tokens, records: &Records) -> Result<Self, Damage> {
        let conversations: Table<String, Conversation> = Table::load(records)?;
        let subscriptions: Table<String, Subscription> = Table::load(records)?;
        Ok(Self {
            settings,
            tokens,
            nonces: Nonces::default(),
            tags: conversations.iter().map(|(tag, own)| (own.session, tag.clone())).collect(),
            conversations,
            unanswered: HashMap::new(),
            byes: HashMap::new(),
            subscribers: (subscriptions.iter())
                .map(|(tag, own)| (own.subscriber.clone(), tag.clone()))
                .collect(),
            watchers: subscriptions
                .iter()
                .map(|(tag, own)| (own.user.clone(), tag.clone()))
                .collect(),
            subscriptions,
            reaches: Table::load(records)?,
            senders: HashMap::new(),
            receipts: messaging::Receipts::default(),
            reports: VecDeque::new(),
            publications: partner::Publications::default(),
            commands: VecDeque::new(),
        })
    }

    /// Adds the records that have changed since the last call.
    pub fn save(&mut self, changes: &mut Vec<Change>) {
        self.conversations.save(changes);
        self.subscriptions.save(changes);
        self.reaches.save(changes);
    }

    /// The agent at work on its exchange.
    pub fn with<'a, P>(&'a mut self, exchange: &'a mut Exchange<P>) -> Server<'a, P> {
        Server { agent: self, exchange }
    }

    /// When [`Server::handle_timeout`] next has work.
    pub fn next_deadline(&mut self) -> Option<Stamp> {
        let all = [
            self.conversations.next_deadline(),
            self.subscriptions.next_deadline(),
            self.reaches.next_deadline(),
            self.publications.next_deadline(),
        ];
        all.into_iter().flatten().min()
    }

    /// How many dialogs it holds, of sessions and of subscriptions.
    pub fn dialog_count(&self) -> usize {
        self.conversations.iter().len() + self.subscriptions.iter().len()
    }

    /// Where it takes SIP.
    pub fn listeners(&self) -> &[Listener] {
        &self.settings.listeners
    }
}

impl<P: Plane> Server<'_, P> {
    /// Acts on news from the stack.
    pub fn handle_input(&mut self, input: Input) {
        match input {
            Input::Request(incoming) => {
                let reply = incoming.reply(&self.agent.tokens.token());
                let outcome = self.on_request(&incoming, &reply);
                let response = outcome.unwrap_or_else(|refusal| Some(refusal.response(&reply)));
                self.agent.commands.extend(response.map(|response| reply.send(response)));
            }
            Input::Ack(ack) => self.on_ack(&ack),
            Input::Cancelled(transaction) => self.on_cancel(transaction),
            Input::Unacknowledged(tag) => self.on_unacknowledged(&tag),
            Input::Response(response) => match response.method() {
                "INVITE" => self.on_invite_response(&response),
                "BYE" => self.on_bye_response(&response),
                "NOTIFY" => self.on_notify_response(&response),
                "MESSAGE" => self.on_message_response(&response),
                "PUBLISH" => self.on_publish_response(&response),
                _ => {}
            },
        }
    }

    /// Acts on one thing that is due. Returns whether there was one.
    pub fn handle_timeout(&mut self) -> bool {
        let now = self.exchange.stamp();
        if let Some(tag) = self.agent.conversations.pop_due(now) {
            self.on_conversation_due(&tag);
        } else if let Some(tag) = self.agent.subscriptions.pop_due(now) {
            self.end_subscription(&tag, "timeout");
        } else if let Some(user) = self.agent.reaches.pop_due(now) {
            self.expire_bindings(&user);
        } else if let Some(partner) = self.agent.publications.due(now) {
            self.publish(&partner);
        } else {
            return false;
        }
        true
    }

    /// The next thing for the stack to do.
    pub fn poll_command(&mut self) -> Option<Command> {
        while self.agent.commands.is_empty() {
            match self.exchange.poll_output()? {
                Output::Answer { session, media, incomplete } => {
                    self.accept_call(session, &media, incomplete);
                }
                Output::Ringing(session) => self.ring(session),
                Output::Invite(session, user) => self.invite(session, &user),
                Output::Update(session) => self.update(session),
                Output::Release(session, reason) => self.hang_up(session, &reason),
                Output::Notify(user, notice, delivery) => {
                    self.send_notice(&user, &notice, delivery)
                }
                Output::Delivered(delivery, tally) => self.report_delivery(delivery, tally),
                Output::Affiliations(user) => self.notify_watchers(&user, None),
                Output::Followed(partner) => self.review_publication(&partner),
                Output::Probe(session) => self.probe(session),
            }
        }
        self.agent.commands.pop_front()
    }

    fn on_request(&mut self, incoming: &Incoming, reply: &Reply) -> Outcome {
        let message = &incoming.message;
        let is_unknown =
            |option: &&str| !EXTENSIONS.iter().any(|own| own.eq_ignore_ascii_case(option));
        let unknown: Vec<&str> = message.list("Require").filter(is_unknown).collect();
        if !unknown.is_empty() {
            return Err(Refusal::bare(420).with("Unsupported", unknown.join(", ")));
        }
        let is_unreadable = !message.list("Content-Encoding").all(encoding::is_known);
        if is_unreadable
            && !message.body.is_empty()
            && !["BYE", "REGISTER"].contains(&message.method())
        {
            return Err(Refusal::bare(415).with("Accept-Encoding", encoding::CODINGS.join(", ")));
        }
        if let Some(tag) = message.tag("To") {
            return self.on_request_in_dialog(tag, incoming, reply);
        }
        let handle: fn(&mut Self, Request<'_>) -> Outcome = match message.method() {
            "OPTIONS" => return Ok(Some(capabilities(reply))),
            "REGISTER" => return self.on_register(incoming, reply),
            "INVITE" => Self::on_invite,
            "REFER" => Self::on_refer,
            "PUBLISH" => Self::on_publish,
            "SUBSCRIBE" => Self::on_subscribe,
            "MESSAGE" => Self::on_message,
            "BYE" | "UPDATE" | "INFO" | "NOTIFY" | "PRACK" => return Err(Refusal::bare(481)),
            _ => return Err(Refusal::bare(405).with("Allow", ALLOW)),
        };
        let user = self.identify(incoming)?;
        let content = Content::of(message)?;
        let client = self.learn_client(&user, incoming, &content);
        if self.take_reports(&user, message, &content)? {
            return Ok(Some(reply.status(200)));
        }
        handle(self, Request { incoming, reply, user, client, content })
    }

    fn send(&mut self, command: Command) {
        self.agent.commands.push_back(command);
    }
}

fn capabilities(reply: &Reply) -> Message {
    (reply.status(200).with("Allow", ALLOW).with("Supported", EXTENSIONS.join(", ")))
        .with("Allow-Events", "presence")
        .with("Accept-Encoding", encoding::CODINGS.join(", "))
        .with("Accept", "application/sdp, multipart/mixed, application/vnd.3gpp.mcptt-info+xml")
}
