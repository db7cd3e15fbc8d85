//! Short data, to a user or a group. Each core answers only when the next has, so a 200 means
//! that the user has acknowledged it.

use std::time::Duration;

use floorcast_core::exchange::Payload;
use floorcast_core::ledger::Record;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::{Error, Stamp};
use floorcast_sip::{Command, Reply};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Desk;
use crate::channel::{Refusal, Request, refuse};
use crate::register::missing;
use crate::syntax::{HEADER, Signal};

const LONGEST_TEXT: usize = 1000;
/// The oldest that is finished gives way to a new one.
const MOST_KEPT: usize = 4096;
const KEPT_FOR: Duration = Duration::from_secs(300);
/// How long the last core waits, and how long those before it do; both within a SIP transaction.
const LAST_WAIT: Duration = Duration::from_secs(16);
const EARLIER_WAIT: Duration = Duration::from_secs(24);

/// A short message.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "BtruncShortData")]
#[serde(deny_unknown_fields, expecting = "an object with `sender`, `to` and `text`")]
pub struct ShortData {
    /// The sender's number.
    #[serde(rename = "sender")]
    pub from: Name,
    /// A user's or a group's.
    pub to: Name,
    /// What it says.
    pub text: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Datum {
    pub content: ShortData,
    /// A user of this core sent it.
    pub is_sent: bool,
    /// It is for users of this core.
    pub is_received: bool,
    pub is_for_group: bool,
    /// The SIP status that it ended with.
    pub outcome: Option<u16>,
    /// The cores that have yet to answer, and those that took it.
    pub awaited: usize,
    pub taken: usize,
    reply: Option<Reply>,
    due: Stamp,
}

impl Record for Datum {
    const TABLE: &'static str = "btrunc_data";

    fn due(&self) -> Option<Stamp> {
        Some(self.due)
    }
}

impl<P: Plane> Desk<'_, P> {
    /// A user of this core sends short data: the radio side's SHORT-MSG. Returns its id.
    pub fn send_data(&mut self, content: ShortData) -> Result<String, Error> {
        if !self.tcf.users.get(&content.from).is_some_and(|user| user.attached) {
            return Err(Error::invalid("sender", "no such user is `attached` here"));
        }
        crate::syntax::number(content.to.as_str()).map_err(|why| Error::invalid("to", why))?;
        self.carry(content, None, 70).map_err(|(status, why)| match status {
            413 => Error::invalid("text", why),
            404 => Error::invalid("to", why),
            _ => Error::Conflict(why),
        })
    }

    /// The user has it: the radio side's SHORT-MSG-ACK.
    pub fn acknowledge_data(&mut self, id: &str) -> Result<(), Error> {
        let datum = self
            .tcf
            .data
            .get(id)
            .filter(|own| own.is_received)
            .ok_or_else(|| missing("message", id))?;
        match datum.outcome {
            None if !datum.is_for_group => self.finish(&id.into(), 200),
            None | Some(200) => {}
            Some(_) => {
                return Err(Error::Conflict("the sender has been told that it failed".into()));
            }
        }
        Ok(())
    }

    pub(crate) fn on_message(&mut self, request: &Request) -> Result<(), Refusal> {
        let text = String::from_utf8(request.message().body.clone()).ok();
        let text = text.filter(|_| request.message().has("Content-Type", "text/plain"));
        let text = text.ok_or((415, "short data is text/plain, in UTF-8".into()))?;
        let content = ShortData { from: request.number("From")?, to: request.number("To")?, text };
        self.carry(content, Some(request), request.hops_left()?).map(drop)
    }

    /// Whether it is for users here, and the cores that it goes on to. `source` is where it came from.
    fn route(
        &self,
        ShortData { from, to, .. }: &ShortData,
        source: Option<&Name>,
    ) -> Result<(bool, Vec<Name>), Refusal> {
        let senders_home = self.tcf.home_of(from).filter(|_| source.is_none());
        let onward = |core: &Name| Ok((false, vec![core.clone()]));
        if let Some(group) = self.tcf.groups.get(to) {
            return match &group.controller {
                None => Ok((true, group.cores.keys().cloned().collect())),
                Some(controller) if source == Some(controller) => Ok((true, Vec::new())),
                Some(controller) => onward(senders_home.unwrap_or(controller)),
            };
        }
        match (senders_home, self.tcf.users.get(to)) {
            (Some(home), _) => onward(home),
            (None, None) => refuse(404, "no user or group has that number"),
            (None, Some(user)) if user.attached => Ok((true, Vec::new())),
            (None, Some(user)) => match user.home.as_ref().or(user.visiting.as_ref()) {
                Some(core) => onward(core),
                None => refuse(480, "no core serves the user now"),
            },
        }
    }

    fn carry(
        &mut self,
        content: ShortData,
        request: Option<&Request>,
        hops: u32,
    ) -> Result<String, Refusal> {
        if content.text.len() > LONGEST_TEXT {
            return refuse(413, format!("it may have {LONGEST_TEXT} bytes at most"));
        }
        let (is_received, cores) = self.route(&content, request.map(|own| &own.peer))?;
        if self.tcf.data.iter().len() >= MOST_KEPT {
            let oldest = self
                .tcf
                .data
                .iter()
                .find(|(_, own)| own.outcome.is_some())
                .map(|(tag, _)| tag.clone());
            self.tcf
                .data
                .remove(&oldest.ok_or((503, format!("{MOST_KEPT} messages are on their way")))?);
        }
        // These sort by age, so that the list can be followed.
        let latest = self
            .tcf
            .data
            .iter()
            .next_back()
            .and_then(|(tag, _)| tag.split('~').next()?.parse().ok());
        let serial = latest.map_or(0, |own: u64| own + 1).max(self.stamp.0.saturating_mul(1000));
        let tag = format!("{serial:017}~{}", self.tcf.tokens.token());
        let awaited =
            cores.iter().filter_map(|core| self.forward(core, &tag, &content, hops)).count();
        let is_for_group = self.tcf.groups.get(&content.to).is_some();
        let datum = Datum {
            content,
            is_sent: request.is_none(),
            is_received,
            is_for_group,
            outcome: None,
            awaited,
            taken: 0,
            reply: request.map(|own| own.incoming.reply(&tag)),
            due: self.stamp + if is_received { LAST_WAIT } else { EARLIER_WAIT },
        };
        self.tcf.data.insert(tag.clone(), datum);
        match (awaited, is_received) {
            (0, true) if is_for_group => self.finish(&tag, 200),
            (0, false) => self.finish(&tag, 480),
            _ => {}
        }
        Ok(tag)
    }

    fn forward(&mut self, core: &Name, tag: &str, content: &ShortData, hops: u32) -> Option<()> {
        let mut dialog = self.tcf.dial(core, tag, [&content.from, &content.to])?.dialog;
        let mut message = dialog.request("MESSAGE");
        message.headers.retain(|(name, _)| name != "Max-Forwards");
        let body = Payload {
            content_type: "text/plain;charset=UTF-8".into(),
            bytes: content.text.clone().into(),
        };
        let command: Command = dialog
            .send(message.with("Max-Forwards", hops).with(HEADER, Signal::Data).containing([body]));
        self.tcf.commands.push_back(command);
        Some(())
    }

    pub(crate) fn on_receipt(&mut self, tag: &String, status: u16) {
        let Some(datum) = self.tcf.data.get_mut(tag).filter(|own| own.awaited > 0) else { return };
        datum.awaited -= 1;
        datum.taken += usize::from(status < 300);
        if datum.awaited == 0 && datum.outcome.is_none() {
            // The controlling core has a group's message, whichever others took it.
            let status = if datum.is_received || status < 300 { 200 } else { status };
            self.finish(tag, status);
        }
    }

    pub(crate) fn on_datum_due(&mut self, tag: &String) {
        match self.tcf.data.get(tag).map(|own| (own.outcome, own.is_received, own.is_for_group)) {
            Some((None, true, true)) => self.finish(tag, 200),
            Some((None, true, false)) => self.finish(tag, 480),
            Some((None, false, _)) => self.finish(tag, 504),
            _ => _ = self.tcf.data.remove(tag),
        }
    }

    fn finish(&mut self, tag: &String, status: u16) {
        let Some(datum) = self.tcf.data.get_mut(tag) else { return };
        (datum.outcome, datum.due) = (Some(status), self.stamp + KEPT_FOR);
        self.tcf.commands.extend(datum.reply.take().map(|reply| reply.send(reply.status(status))));
        if !datum.is_sent && !datum.is_received {
            self.tcf.data.remove(tag);
        }
    }
}
