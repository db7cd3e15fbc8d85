//! Keeping a call's trunks: asking after those that are silent, and making lost ones again.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Stamp;
use crate::exchange::session::{Part, Stage};
use crate::exchange::{Exchange, Output, Reason, SessionId};
use crate::plane::Plane;
use crate::trunk::TrunkState;
use crate::value::Name;

/// The first wait, which doubles at each attempt.
const FIRST_WAIT: Duration = Duration::from_millis(500);
const MOST_DOUBLINGS: u32 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Retry {
    at: Stamp,
    attempts: u32,
}

impl<P: Plane> Exchange<P> {
    /// Does what a call's trunks need. Returns when they next need something, or why the call ends.
    pub(in crate::exchange) fn tend_trunks(
        &mut self,
        name: &Name,
    ) -> Result<Option<Stamp>, Reason> {
        let (now, Some(call)) = (self.stamp(), self.calls.get(name)) else { return Ok(None) };
        let (retry, has_home) = (call.abroad.retry, self.home_for(call).is_some());
        let has_waited = call.setup.as_ref().is_none_or(|setup| setup.until <= now);
        let is_due = retry.is_some_and(|retry| retry.at <= now);
        let Some(roster) = self.rosters.get_mut(name) else { return Ok(None) };
        roster.dismissal.take().map_or(Ok(()), Err)?;
        let wants_home = has_home && roster.uplink.is_none() && !roster.present.is_empty();
        if wants_home && (is_due || retry.is_none()) {
            match self.call_home(name) {
                Err(Reason::Unreachable) => self.retry_trunks(name, false),
                outcome => outcome?,
            }
        }
        let is_cut_off = has_home && !self.is_linked(name);
        if let Some(Retry { attempts, .. }) = retry.filter(|_| is_due) {
            let is_broken = self.mend(name) || is_cut_off;
            let next = is_broken.then(|| self.retry_after(name, attempts.saturating_add(1)));
            self.calls.get_mut(name).into_iter().for_each(|call| call.abroad.retry = next);
        }
        let retry = self.calls.get(name).and_then(|call| call.abroad.retry);
        if is_cut_off && (has_waited || retry.is_some()) {
            self.board.cut_upstream(name.as_str(), self.now);
        }
        Ok(retry.map(|retry| retry.at))
    }

    /// Has a call's trunks looked at. What `is_news` does not wait out an earlier back-off.
    pub(in crate::exchange) fn retry_trunks(&mut self, name: &Name, is_news: bool) {
        let first = self.retry_after(name, 0);
        let Some(call) = self.calls.get_mut(name) else { return };
        if is_news || call.abroad.retry.is_none() {
            call.abroad.retry = Some(first);
        }
    }

    /// A session has left its call. If it was a partner's, that may be made good.
    pub(in crate::exchange) fn on_trunk_gone(
        &mut self,
        id: SessionId,
        part: &Part,
        reason: &Reason,
    ) {
        let (name, is_uplink) = (&part.call, self.is_uplink(id));
        let partner = self.user_of(id).filter(|own| is_uplink || self.is_partner(own)).cloned();
        // A call that is being ended has left the switchboard already.
        let Some(partner) = partner.filter(|_| self.board.size_of(name.as_str()).is_some()) else {
            return;
        };
        let is_mendable = part.home.is_some()
            && match reason {
                Reason::Unreachable => true,
                Reason::Partner { status, .. } => is_uplink && matches!(status, 480 | 486),
                _ => false,
            };
        if is_mendable {
            self.retry_trunks(name, part.stage == Stage::Connected);
        }
        let now = self.stamp();
        let Some((call, roster)) = self.calls.get_mut(name).zip(self.rosters.get_mut(name)) else {
            return;
        };
        if !is_uplink {
            call.abroad.lost.remove(&partner);
            call.abroad.lost.extend(is_mendable.then_some(partner));
            return;
        }
        roster.uplink = None;
        if part.stage == Stage::Connected {
            call.idle_since = Some(now);
        }
        roster.dismissal = match reason {
            Reason::Left => Some(Reason::NoSuchCall),
            // The caller is told what the home said.
            Reason::Partner { .. } if call.setup.is_some() => Some(reason.clone()),
            _ if is_mendable || *reason == Reason::Replaced => None,
            _ => Some(reason.clone()),
        };
        self.refresh_call(name);
    }

    /// The sessions of a call's trunks that have stopped their heartbeats.
    pub(super) fn silent_trunks(&self, name: &Name) -> Vec<SessionId> {
        let Ok(view) = self.board.call(name.as_str(), self.now) else { return Vec::new() };
        let is_silent = |state| matches!(state, TrunkState::Down | TrunkState::Local);
        let is_cut = view.trunk.is_some_and(|trunk| is_silent(trunk.state)) && self.is_linked(name);
        let above = self.rosters.get(name).and_then(|roster| roster.uplink).filter(|_| is_cut);
        let below = view.trunk_legs.iter().filter(|trunk| is_silent(trunk.state));
        below.filter_map(|trunk| self.session_of_leg(&trunk.leg)).chain(above).collect()
    }

    /// A silent trunk keeps its session while the partner knows of that, since heartbeats bring it
    /// back without cutting a burst. Returns whether anything is still amiss.
    fn mend(&mut self, name: &Name) -> bool {
        let silent = self.silent_trunks(name);
        self.outputs.extend(silent.iter().copied().map(Output::Probe));
        let mut lost =
            self.calls.get(name).map(|call| call.abroad.lost.clone()).unwrap_or_default();
        // In a chat it is for the partner to come back.
        lost.retain(|partner| {
            self.invites(name) && {
                self.invite(name, partner);
                self.sessions_in(partner, name).any(|id| self.is_ringing(id))
            }
        });
        let is_amiss = !silent.is_empty() || !lost.is_empty();
        if let Some(call) = self.calls.get_mut(name) {
            call.abroad.lost = lost;
        }
        is_amiss
    }

    /// Up to a quarter is added, so that calls which broke together do not come back together.
    fn retry_after(&self, name: &Name, attempts: u32) -> Retry {
        let wait = FIRST_WAIT * (1 << attempts.min(MOST_DOUBLINGS));
        let share = self.calls.get(name).map_or(0, |call| call.number % 61) as u32;
        Retry { at: self.stamp() + (wait + wait * share / 256), attempts }
    }
}
