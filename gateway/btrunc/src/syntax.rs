//! The `Ptt-Extension` header. **It is unverified against vendor equipment.**
//!
//! The syntax between cores (GB/T 42890) is not public. The header, most verbs and some parameter
//! names are those of one dispatcher client for YD/T 2859. `pttreject`, `pttmessage`, `queueing`,
//! `duration`, `position` and every coded value but `calltype` are this gateway's own choice.

use std::fmt;
use std::str::FromStr;

use floorcast_core::floor::Level;
use floorcast_core::value::Name;
use floorcast_sip::Message;
use floorcast_wire::floor::{DenyCause, QueuePosition, RevokeCause};
use serde::{Deserialize, Serialize};

pub const HEADER: &str = "Ptt-Extension";
const GROUP_VOICE: u8 = 4;
const LEVELS: [Level; 3] = [Level::Normal, Level::Emergency, Level::ImminentPeril];
const LONGEST_NUMBER: usize = 32;

/// What one header says.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    /// A trunk is offered, for the sake of `user` if it goes through that user's home.
    Call {
        call: u32,
        user: Option<Name>,
    },
    Request {
        call: u32,
        priority: Option<u8>,
        level: Level,
        queueing: bool,
    },
    Accept {
        seconds: Option<u16>,
        priority: Option<u8>,
        level: Level,
    },
    Waiting {
        position: u8,
    },
    /// With a cause of TS 24.380's Floor Deny.
    Reject {
        cause: u16,
    },
    /// With one of its Floor Revoke, if it is the network's.
    Release {
        cause: Option<u16>,
    },
    Status(Status),
    Heartbeat,
    Data,
}

/// Who has the floor.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Idle,
    Taken { user: Option<Name>, level: Level },
}

/// A user's or a group's number, or a core's name: what may stand in a URI, a tag and a parameter.
pub fn number(text: &str) -> Result<Name, String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let name =
        text.parse().ok().filter(|_| text.len() <= LONGEST_NUMBER && text.chars().all(is_plain));
    name.ok_or_else(|| format!("expected up to {LONGEST_NUMBER} letters, digits, `-`, `_` or `.`"))
}

/// The status of the response that refuses a request for the floor.
pub fn refusal(cause: DenyCause) -> u16 {
    match cause {
        DenyCause::FLOOR_TAKEN | DenyCause::QUEUE_FULL => 486,
        DenyCause::RECEIVE_ONLY => 403,
        DenyCause::ONLY_ONE_PARTICIPANT | DenyCause::RETRY_AFTER => 480,
        DenyCause::INTERNAL_ERROR | DenyCause::NO_RESOURCES => 500,
        _ => 603,
    }
}

/// Why a response refuses one, by its header or else by its status.
pub fn cause_of(response: &Message) -> u16 {
    match (Signal::of(response), response.status()) {
        (Some(Ok(Signal::Reject { cause })), _) => cause,
        (_, 486 | 600) => DenyCause::FLOOR_TAKEN.0,
        (_, 403) => DenyCause::RECEIVE_ONLY.0,
        (_, 408 | 480 | 481 | 500..600) => DenyCause::NO_RESOURCES.0,
        _ => DenyCause::OTHER.0,
    }
}

impl Signal {
    /// The network's release, for no reason that has a number.
    pub const ENDED: Self = Self::Release { cause: Some(RevokeCause::OTHER.0) };

    pub fn of(message: &Message) -> Option<Result<Self, String>> {
        message.header(HEADER).map(str::parse)
    }
}

struct Parameters<'a>(&'a str);

impl Parameters<'_> {
    fn get<T: FromStr>(&self, wanted: &str) -> Result<Option<T>, String> {
        let mut pairs = self.0.split(';').filter_map(|pair| pair.split_once('='));
        let found = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted));
        let value = found.map(|(_, value)| value.trim().trim_matches('"').parse());
        value
            .transpose()
            .map_err(|_| format!("{HEADER}: `{wanted}` has a value that is not allowed"))
    }

    fn need<T: FromStr>(&self, wanted: &str) -> Result<T, String> {
        self.get(wanted)?.ok_or_else(|| format!("{HEADER}: `{wanted}` is required"))
    }

    fn user(&self) -> Result<Option<Name>, String> {
        let user = self.get::<String>("UDN")?.map(|text| number(&text));
        user.transpose().map_err(|why| format!("{HEADER}: `UDN`: {why}"))
    }

    /// One that is not known ranks nobody up.
    fn level(&self) -> Result<Level, String> {
        let code: Option<usize> = self.get("PrioAttribute")?;
        Ok(code.and_then(|code| LEVELS.get(code).copied()).unwrap_or_default())
    }
}

impl FromStr for Signal {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (verb, rest) = text.split_once(';').unwrap_or((text, ""));
        let given = Parameters(rest);
        Ok(match &*verb.trim().to_ascii_lowercase() {
            "pttcall" if given.need::<u8>("calltype")? != GROUP_VOICE => {
                return Err(format!("{HEADER}: only `calltype` {GROUP_VOICE} is served"));
            }
            "pttcall" => Self::Call { call: given.need("OnlineCallID")?, user: given.user()? },
            "pttrequest" => Self::Request {
                call: given.need("OnlineCallID")?,
                priority: given.get("priority")?,
                level: given.level()?,
                queueing: given.get::<u8>("queueing")? != Some(0),
            },
            "pttaccept" => Self::Accept {
                seconds: given.get("duration")?,
                priority: given.get("priority")?,
                level: given.level()?,
            },
            "pttwaiting" => {
                let position = given.get("position")?.filter(|&own| own <= QueuePosition::LAST.0);
                Self::Waiting { position: position.unwrap_or(QueuePosition::UNKNOWN.0) }
            }
            "pttreject" => Self::Reject { cause: given.need("cause")? },
            // A cause that cannot be read is no reason to keep the floor.
            "pttreleasefloor" => Self::Release { cause: given.get("cause").unwrap_or_default() },
            "pttinfo" => Self::Status(match given.need::<u8>("Alerttype")? {
                0 => Status::Idle,
                1 => Status::Taken { user: given.user()?, level: given.level()? },
                _ => return Err(format!("{HEADER}: `Alerttype` must be 0 or 1")),
            }),
            "pttheartbeat" => Self::Heartbeat,
            "pttmessage" => Self::Data,
            _ => return Err(format!("{HEADER}: the verb is not known")),
        })
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn any(name: &str, value: Option<impl fmt::Display>) -> String {
            value.map(|value| format!(";{name}={value}")).unwrap_or_default()
        }
        let urgency =
            |level: &Level| any("PrioAttribute", LEVELS.iter().position(|own| own == level));
        match self {
            Self::Call { call, user } => {
                let user = any("UDN", user.as_ref());
                write!(f, "pttcall;calltype={GROUP_VOICE};OnlineCallID={call}{user}")
            }
            Self::Request { call, priority, level, queueing } => {
                let (rank, queueing) =
                    (any("priority", *priority) + &urgency(level), u8::from(*queueing));
                write!(f, "pttrequest;OnlineCallID={call}{rank};queueing={queueing}")
            }
            Self::Accept { seconds, priority, level } => {
                let rank = any("priority", *priority) + &urgency(level);
                write!(f, "pttaccept{}{rank}", any("duration", *seconds))
            }
            Self::Waiting { position } => write!(f, "pttwaiting;position={position}"),
            Self::Reject { cause } => write!(f, "pttreject;cause={cause}"),
            Self::Release { cause } => write!(f, "pttreleasefloor{}", any("cause", *cause)),
            Self::Status(Status::Idle) => f.write_str("pttinfo;Alerttype=0"),
            Self::Status(Status::Taken { user, level }) => {
                write!(f, "pttinfo;Alerttype=1{}{}", any("UDN", user.as_ref()), urgency(level))
            }
            Self::Heartbeat => f.write_str("pttheartbeat"),
            Self::Data => f.write_str("pttmessage"),
        }
    }
}
