//! MB2-C, by which a group communication server asks a BM-SC for bearers (TS 29.468).

mod answer;
mod request;
pub mod values;

use std::net::SocketAddr;
use std::time::Duration;

pub use self::values::{BearerId, Qos, Tmgi};
use crate::application::supported_features;
use crate::dictionary::{application, avp, command, result};
use crate::{Application, Avp, Error, Failure, Message, Settings};

/// Auth-Session-State.
const NO_STATE_MAINTAINED: u32 = 1;
/// The feature under which a BM-SC tells its Restart-Counter.
const HEARTBEAT: u32 = 1;
/// In MBMS-Bearer-Event.
const TERMINATED: u32 = 1;

/// The application, for [`Link`](crate::Link).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mb2;

/// A GCS-Action-Request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request {
    /// Asks for new TMGIs.
    Allocate {
        /// How many.
        count: u32,
    },
    /// Puts off the expiry of TMGIs.
    Refresh(Vec<Tmgi>),
    /// Gives TMGIs back, which ends their bearers.
    Deallocate(Vec<Tmgi>),
    /// Starts a bearer.
    Start {
        /// Without one, the BM-SC allocates it.
        tmgi: Option<Tmgi>,
        /// From 1 to 256 service area identities.
        areas: Vec<u16>,
        /// What it must carry, and with what precedence.
        qos: Qos,
    },
    /// Changes a bearer's areas, its QoS, or both.
    Update {
        /// Which.
        bearer: BearerId,
        /// The whole new list.
        areas: Option<Vec<u16>>,
        /// A BM-SC may allow only the allocation and retention priority to differ.
        qos: Option<Qos>,
    },
    /// Stops a bearer. Its TMGI stays allocated.
    Stop(BearerId),
    /// Asks for nothing. Behind a relay, this shows whether the BM-SC is there or has restarted.
    Heartbeat,
}

/// A successful GCS-Action-Answer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    /// To `Allocate` and `Refresh`.
    Allocated {
        /// At least one, but perhaps not all that were asked for.
        tmgis: Vec<Tmgi>,
        /// How long until they expire.
        lifetime: Duration,
    },
    /// Those given back: at least one, but perhaps not all.
    Deallocated(Vec<Tmgi>),
    /// The bearer runs.
    Started {
        /// Its name in later requests.
        bearer: BearerId,
        /// Where its MB2-U packets go.
        tunnel: SocketAddr,
        /// How long until its TMGI expires, if the BM-SC says.
        lifetime: Option<Duration>,
    },
    /// To `Update`.
    Updated,
    /// To `Stop`.
    Stopped,
    /// To `Heartbeat`.
    Alive,
}

/// One item of a GCS-Notification-Request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notification {
    /// The BM-SC has ended a bearer.
    BearerTerminated(BearerId),
    /// A TMGI is ours no more, and any bearers on it have ended.
    TmgiExpired(Tmgi),
}

impl Application for Mb2 {
    const ID: u32 = application::MB2C;
    type Request = Request;
    type Answer = Answer;
    type Notification = Notification;

    fn write(request: &Request, settings: &Settings, unique: u64) -> Result<Message, Failure> {
        let message = settings.request(Self::ID, command::GCS_ACTION, unique);
        Ok(message.with(common()).with([supported_features(HEARTBEAT)]).with(request.action()?))
    }

    fn read(request: &Request, answer: &Message) -> Result<Answer, Failure> {
        answer::read(request, answer)
    }

    fn serve(request: &Message, _: &Settings) -> (Message, Vec<Notification>) {
        match notifications(request) {
            Ok(news) => {
                let application = avp::AUTH_APPLICATION_ID.u32(Self::ID);
                (request.answer(result::SUCCESS).with([application]).with(common()), news)
            }
            Err(error) => (request.reject(error), Vec::new()),
        }
    }
}

/// Our Restart-Counter never changes, because a new one would have the BM-SC end our bearers.
fn common() -> [Avp; 2] {
    [avp::AUTH_SESSION_STATE.u32(NO_STATE_MAINTAINED), avp::RESTART_COUNTER.u32(1)]
}

fn notifications(request: &Message) -> Result<Vec<Notification>, Error> {
    if request.command != command::GCS_NOTIFICATION {
        return Err(Error::Command(request.command));
    }
    let mut news = Vec::new();
    for event in request.avps.each(avp::MBMS_BEARER_EVENT_NOTIFICATION, Avp::group)? {
        if event.get(avp::MBMS_BEARER_EVENT)?.u32()? & TERMINATED != 0 {
            news.push(Notification::BearerTerminated(BearerId::read(&event)?));
        }
    }
    for expiry in request.avps.each(avp::TMGI_EXPIRY, Avp::group)? {
        news.extend(expiry.each(avp::TMGI, Avp::array)?.into_iter().map(Notification::TmgiExpired));
    }
    Ok(news)
}
