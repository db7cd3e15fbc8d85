//! Rx, by which an application function asks a PCRF for a unicast bearer (TS 29.214).

mod session;

pub use self::session::{Flow, Session};
use crate::application::supported_features;
use crate::dictionary::{application, avp, command, result};
use crate::{Application, Avp, Error, Failure, Message, Settings};

// Rx-Request-Type.
const INITIAL: u32 = 0;
const UPDATE: u32 = 1;
/// Termination-Cause.
const LOGOUT: u32 = 1;
/// Rel8, Rel9, Rel10 and MCPTT.
const FEATURES: u32 = 1 | 1 << 1 | 1 << 4 | 1 << 17;
/// The Specific-Actions that are subscribed to.
const EVENTS: [(u32, BearerEvent); 4] = [
    (2, BearerEvent::Lost),
    (3, BearerEvent::Recovered),
    (4, BearerEvent::Released),
    (9, BearerEvent::NotAllocated),
];

/// The application, for [`Link`](crate::Link).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rx;

/// An AA-Request or a Session-Termination-Request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request {
    /// Opens a session.
    Create(Session),
    /// Describes it anew. A floor flow that is left out stays as it was.
    Modify(Session),
    /// Ends the session with this [`Session::id`].
    Release(u64),
}

/// A successful answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// To `Create` and `Modify`. The bearer itself may still fail to come.
    Authorised,
    /// To `Release`.
    Released,
}

/// A request of the PCRF's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notification {
    /// From a Re-Auth-Request.
    Bearer {
        /// The [`Session::id`].
        session: u64,
        /// What happened to some or all of its flows.
        event: BearerEvent,
    },
    /// An Abort-Session-Request. The PCRF now expects a [`Request::Release`].
    Aborted {
        /// The [`Session::id`].
        session: u64,
        /// Abort-Cause: 0 the bearer was released, 1 and 2 the server or the bearer lacks resources.
        cause: Option<u32>,
    },
}

/// A Specific-Action.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BearerEvent {
    /// The bearer is out of reach for now.
    Lost,
    /// It is back.
    Recovered,
    /// It is gone.
    Released,
    /// It could not be set up.
    NotAllocated,
    /// One that was not subscribed to.
    Other(u32),
}

impl Application for Rx {
    const ID: u32 = application::RX;
    type Request = Request;
    type Answer = Answer;
    type Notification = Notification;

    fn write(request: &Request, settings: &Settings, _: u64) -> Result<Message, Failure> {
        let authorise = |session: &Session, kind| -> Result<Message, Failure> {
            let message = settings.request(Self::ID, command::AA, session.id);
            Ok(message.with([avp::RX_REQUEST_TYPE.u32(kind)]).with(session.avps()?))
        };
        Ok(match request {
            Request::Create(session) => authorise(session, INITIAL)?
                .with(EVENTS.map(|(action, _)| avp::SPECIFIC_ACTION.u32(action)))
                .with([supported_features(FEATURES)]),
            Request::Modify(session) => authorise(session, UPDATE)?,
            Request::Release(session) => settings
                .request(Self::ID, command::SESSION_TERMINATION, *session)
                .with([avp::TERMINATION_CAUSE.u32(LOGOUT)]),
        })
    }

    fn read(request: &Request, answer: &Message) -> Result<Answer, Failure> {
        answer.outcome().map(|()| match request {
            Request::Create(_) | Request::Modify(_) => Answer::Authorised,
            Request::Release(_) => Answer::Released,
        })
    }

    fn serve(request: &Message, settings: &Settings) -> (Message, Vec<Notification>) {
        match notifications(request, settings) {
            Ok(Some(news)) => (request.answer(result::SUCCESS), news),
            Ok(None) => (request.answer(result::UNKNOWN_SESSION_ID), Vec::new()),
            Err(error) => (request.reject(error), Vec::new()),
        }
    }
}

/// There are none for a Session-Id that we cannot have made.
fn notifications(
    request: &Message,
    settings: &Settings,
) -> Result<Option<Vec<Notification>>, Error> {
    if ![command::RE_AUTH, command::ABORT_SESSION].contains(&request.command) {
        return Err(Error::Command(request.command));
    }
    let Some(session) = settings.session(request.avps.get(avp::SESSION_ID)?.text()?) else {
        return Ok(None);
    };
    if request.command == command::ABORT_SESSION {
        let cause = request.avps.optional(avp::ABORT_CAUSE, Avp::u32)?;
        return Ok(Some(vec![Notification::Aborted { session, cause }]));
    }
    let read = |action: &Avp| {
        let action = action.u32()?;
        let known = EVENTS.into_iter().find(|(known, _)| *known == action);
        let event = known.map_or(BearerEvent::Other(action), |(_, event)| event);
        Ok(Notification::Bearer { session, event })
    };
    request.avps.each(avp::SPECIFIC_ACTION, read).map(Some)
}
