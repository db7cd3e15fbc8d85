//! The client's part in a call that is made, or answered, by SIP.

use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use floorcast_core::Id;
use floorcast_core::exchange::{Flags, Format, Media, Payload};
use floorcast_sip::body::presence::Presence;
use floorcast_sip::body::{Content, Info, Layout};
use floorcast_sip::{Dialog, Incoming, Message};

use super::inputs::Input;
use super::membership::Channels;
use super::terminal::Terminal;
use crate::Options;

/// What is asked for, in seconds. It is renewed at half of what is given.
const REGISTRATION: u32 = 600;

/// Dropping it hangs up and deregisters.
pub struct Dialled {
    terminal: Terminal,
    target: Id,
    media: Media,
    registration: Dialog,
    pub renew_at: Instant,
    call: Option<Dialog>,
}

/// What a request has meant.
pub enum News {
    Nothing,
    Line(String),
    Answered,
    Ended(String),
}

impl Dialled {
    /// Registers and affiliates, and unless told to wait, calls. `payload_type` is that of its voice.
    pub fn start(
        options: &Options,
        server: &str,
        payload_type: u8,
        queue: SyncSender<Input>,
    ) -> anyhow::Result<(Self, Channels)> {
        let id = |flag, text: &str| {
            text.parse::<Id>().map_err(|why| anyhow!("with --sip, {flag}: {why}"))
        };
        let (user, target) = (id("--user", &options.user)?, id("--call", &options.call)?);
        let password = options.password_file.as_deref().map(floorcast_file::secret::password);
        let password = password.transpose().map_err(anyhow::Error::msg)?;
        let mut terminal = Terminal::start(server, user.clone(), password, options.bind, queue)?;
        let mut channels = Channels::bind(terminal.listeners[0].address.ip())?;
        let format = match payload_type {
            0 => Format::new(0, "PCMU", 8000),
            8 => Format::new(8, "PCMA", 8000),
            other => Format {
                parameters: "octet-align=1".into(),
                ..Format::new(other, "AMR-WB", 16_000)
            },
        };
        let media = Media {
            floor: Some(channels.floor.socket.local_addr()?),
            queueing: options.queueing,
            priority: Some(options.priority),
            ..Media::new(channels.media.socket.local_addr()?, vec![format])
        };
        let registration = terminal.approach(format!("sip:{}", user.host()), &user);
        let mut dialled =
            Self { terminal, target, media, registration, renew_at: Instant::now(), call: None };
        dialled.register()?;
        // One who waits for a private call names themselves.
        let affiliation = if dialled.target == user { Ok(()) } else { dialled.affiliate() };
        if options.wait {
            affiliation?;
        } else {
            // A call says better what is wrong, and one to a user needs no affiliation.
            dialled.dial(options.emergency, &mut channels)?;
        }
        Ok((dialled, channels))
    }

    pub fn user(&self) -> String {
        self.terminal.user.to_string()
    }

    pub fn register(&mut self) -> anyhow::Result<()> {
        let response = self.bind_for(REGISTRATION)?;
        let given =
            response.address("Contact").and_then(|own| own.parameter("expires")?.parse().ok());
        let seconds = given.unwrap_or(REGISTRATION).clamp(2, REGISTRATION);
        self.renew_at = Instant::now() + Duration::from_secs((seconds / 2).into());
        Ok(())
    }

    pub fn acknowledge(&self, response: &Message) {
        if let Some(call) = self.call.as_ref().filter(|call| call.owns(response)) {
            self.terminal.send(call.ack(response));
        }
    }

    pub fn handle_request(&mut self, request: &Incoming, channels: &mut Channels) -> News {
        let (message, tag) = (&request.message, self.terminal.tokens.token());
        let (reply, content) = (request.reply(&tag), Content::of(message).unwrap_or_default());
        let is_in_call = self.call.as_ref().is_some_and(|call| call.owns(message));
        let (response, news) = match (message.method(), is_in_call) {
            ("BYE", true) => {
                self.call = None;
                let why = message.header("Reason").and_then(|own| own.split('"').nth(1));
                (reply.status(200), News::Ended(why.unwrap_or("the server hung up").into()))
            }
            ("INVITE", false) if self.call.is_some() => (reply.status(486), News::Nothing),
            ("INVITE", _) => match self.answer(&content, channels) {
                Some(answer) => {
                    let dialog = Dialog::accept(request, &tag, &self.terminal.listeners);
                    let news =
                        if is_in_call { describe(message, &content) } else { News::Answered };
                    self.call = self.call.take().or(dialog);
                    (
                        reply
                            .status(200)
                            .with("Contact", self.terminal.contact())
                            .containing([answer]),
                        news,
                    )
                }
                None => (reply.status(488), News::Nothing),
            },
            ("MESSAGE", _) => (reply.status(200), describe(message, &content)),
            ("OPTIONS" | "NOTIFY", _) => (reply.status(200), News::Nothing),
            _ => (reply.status(481), News::Nothing),
        };
        self.terminal.send(reply.send(response));
        news
    }

    fn bind_for(&mut self, seconds: u32) -> anyhow::Result<Message> {
        let headers = [("Contact", self.terminal.contact()), ("Expires", seconds.to_string())];
        self.terminal.ask(&mut self.registration, "REGISTER", &headers, &[])
    }

    fn affiliate(&mut self) -> anyhow::Result<()> {
        let user = self.terminal.user.clone();
        let presence = Presence { groups: vec![self.target.clone()], ..Presence::default() };
        let parts = [Info::default().write(), presence.write(&user, false)];
        let headers = [("Event", "presence".into()), ("Expires", u32::MAX.to_string())];
        let mut dialog = self.terminal.approach(format!("sip:mcptt@{}", user.host()), &user);
        self.terminal.ask(&mut dialog, "PUBLISH", &headers, &parts).map(drop)
    }

    fn dial(&mut self, is_emergency: bool, channels: &mut Channels) -> anyhow::Result<()> {
        let flags = Flags { emergency: is_emergency.then_some(true), ..Flags::default() };
        let info = Info { request_uri: Some(self.target.clone()), flags, ..Info::default() };
        let parts = [Layout::of(&self.media).write(&self.media, 1, 1), info.write()];
        let service = format!("sip:mcptt@{}", self.terminal.user.host());
        let mut dialog = self.terminal.approach(service, &self.target);
        let headers = [("Contact", self.terminal.contact()), ("Answer-Mode", "Auto".into())];
        let response = self.terminal.ask(&mut dialog, "INVITE", &headers, &parts)?;
        dialog.confirm(&response, &self.terminal.listeners);
        self.terminal.send(dialog.ack(&response));
        self.call = Some(dialog);
        let answer = Content::of(&response)?.sdp.context("the answer has no SDP")?;
        channels
            .aim(answer.media.rtp, answer.media.floor.context("the call has no floor control")?);
        Ok(())
    }

    /// Takes the offer's codec, whatever it is: the client only saves what it hears.
    fn answer(&self, content: &Content, channels: &mut Channels) -> Option<Payload> {
        let offer = content.sdp.as_ref()?;
        channels.aim(offer.media.rtp, offer.media.floor?);
        let formats = offer.media.codecs().take(1).cloned().collect();
        Some(offer.layout.write(&Media { formats, ..self.media.clone() }, 1, 1))
    }
}

impl Drop for Dialled {
    fn drop(&mut self) {
        let hung_up =
            self.call.take().map(|mut call| self.terminal.ask(&mut call, "BYE", &[], &[]));
        if hung_up.is_none_or(|outcome| outcome.is_ok()) && self.renew_at > Instant::now() {
            _ = self.bind_for(0);
        }
    }
}

/// Short data, an alert, or a change of level, in words.
fn describe(message: &Message, content: &Content) -> News {
    let from = message.address("From").map_or("somebody", |from| from.uri);
    let Flags { emergency, imminent_peril, alert } = content.info.flags;
    let states =
        [(emergency, "emergency"), (imminent_peril, "imminent peril"), (alert, "emergency alert")];
    let state = states.into_iter().find_map(|(flag, name)| Some((flag?, name)));
    let text = content.others.iter().find(|part| part.content_type.starts_with("text/"));
    match (state, text) {
        (Some((true, name)), _) => News::Line(format!(
            "{name}: {}",
            content.info.calling_user.as_ref().map_or(from.into(), Id::to_string)
        )),
        (Some((false, name)), _) => News::Line(format!("{name} cancelled")),
        (None, Some(text)) => News::Line(format!(
            "message from {from}: {}",
            String::from_utf8_lossy(&text.bytes).escape_debug()
        )),
        (None, None) => News::Nothing,
    }
}
