//! Bringing calls, sessions and affiliations into line with a changed directory, in slices.
//!
//! New requests go by the new directory at once. Each step reads the directory as it then is, so
//! several reconciliations can take turns, and a small one does not wait for a large one.

use std::collections::{BTreeSet, VecDeque};
use std::mem::take;
use std::ops::Bound;

use super::call::{Call, call_of};
use super::chores::PAUSE;
use super::recipients::Recipients;
use super::{Exchange, Flags, Notice, Output, SessionId};
use crate::directory::{Directory, Scope};
use crate::plane::Plane;
use crate::value::Name;
use crate::{Id, Time};

/// The work of one slice, where looking at an idle user counts as 1.
const SLICE: usize = 128;
const AFFILIATION_COST: usize = 4;
const FLOOR_COST: usize = 4;
const SESSION_COST: usize = 16;
/// The sessions that move to another call in one step.
const MOVES: usize = 4;

/// Stands for the work that follows a change of the directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ticket(u64);

#[derive(Debug, Default)]
pub(super) struct Reconciliations {
    own: Queue,
    /// Those that follow another post's changes.
    absorbed: Queue,
    disposal: Option<fn(Box<dyn Send>)>,
    count: u64,
}

#[derive(Debug, Default)]
struct Queue {
    waiting: VecDeque<Reconciliation>,
    rest_until: Time,
}

#[derive(Debug)]
struct Reconciliation {
    ticket: Ticket,
    before: Directory,
    scope: Scope,
    phase: Phase,
    /// How far the phase has come in its list.
    index: usize,
    /// The last member that was looked at, in the group at `index`.
    member: Option<Id>,
    /// The last call whose talkers were looked at, or the last user with a session.
    last: Option<Name>,
    /// The users who were reviewed ahead of their turn.
    reviewed: BTreeSet<Name>,
    /// The sessions of the call at `index` that have yet to be looked at, and its talkers.
    moving: Option<(VecDeque<SessionId>, Vec<SessionId>)>,
    sessions: Vec<SessionId>,
    /// The calls that sessions have moved to.
    joined: BTreeSet<Name>,
    /// The temporary groups among the changed ones, each with its notice before and who had that.
    regroupings: Vec<(Name, Option<(Notice, Recipients)>)>,
}

/// Sessions find their new calls before anything asks whether they belong in the old.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Regroupings,
    Moves,
    Uplinks,
    Calls,
    Talkers,
    Participants,
    Users,
    Members,
    Invitations,
    Partners,
    Announcements,
    Done,
}

impl Reconciliations {
    pub fn next_deadline(&self) -> Option<Time> {
        let busy = [&self.own, &self.absorbed].into_iter().filter(|own| !own.waiting.is_empty());
        busy.map(|queue| queue.rest_until).min()
    }

    pub fn dispose(&self, large: impl Send + 'static) {
        self.disposal.unwrap_or(drop)(Box::new(large));
    }

    fn queue(&mut self, is_absorbed: bool) -> &mut Queue {
        if is_absorbed { &mut self.absorbed } else { &mut self.own }
    }

    fn all(&self) -> impl Iterator<Item = &Reconciliation> {
        self.own.waiting.iter().chain(&self.absorbed.waiting)
    }
}

impl<P: Plane> Exchange<P> {
    /// Has large values that are no longer needed passed to `disposal`, to be freed elsewhere.
    pub fn dispose_with(&mut self, disposal: fn(Box<dyn Send>)) {
        self.reconciliations.disposal = Some(disposal);
    }

    /// Whether all that follows from a change of the directory has been done.
    pub fn is_reconciled(&self, ticket: Ticket) -> bool {
        self.reconciliations.all().all(|own| own.ticket != ticket)
    }

    /// Does a slice of what follows from other posts' changes, if one is due. It is apart from
    /// [`Self::handle_timeout`], since those posts share the records that come of it.
    pub fn reconcile_absorbed(&mut self) -> bool {
        self.reconcile_if_due(true)
    }

    pub(super) fn reconcile_own(&mut self) -> bool {
        self.reconcile_if_due(false)
    }

    pub(super) fn reconcile_all(&mut self) {
        for is_absorbed in [false, true] {
            while self.reconcile(is_absorbed, usize::MAX) {}
        }
    }

    pub(super) fn begin_reconciliation(
        &mut self,
        before: Directory,
        scope: Scope,
        is_absorbed: bool,
    ) -> Ticket {
        if scope.has_removals {
            self.prune_emergencies();
        }
        self.reconciliations.count += 1;
        let ticket = Ticket(self.reconciliations.count);
        self.reconciliations.queue(is_absorbed).waiting.push_front(Reconciliation {
            ticket,
            before,
            scope,
            phase: Phase::Regroupings,
            index: 0,
            member: None,
            last: None,
            reviewed: BTreeSet::new(),
            moving: None,
            sessions: Vec::new(),
            joined: BTreeSet::new(),
            regroupings: Vec::new(),
        });
        self.reconcile(is_absorbed, SLICE);
        ticket
    }

    /// Does what a daemon that was killed part of the way through has left undone.
    pub(super) fn resume_reconciliation(&mut self) {
        self.prune_emergencies();
        let calls: Vec<Name> = self.calls.iter().map(|(name, _)| name.clone()).collect();
        for call in &calls {
            let sessions = self.rosters.get(call).map(|own| own.sessions()).unwrap_or_default();
            self.rehome(call, sessions);
        }
        for id in self.sessions().collect::<Vec<_>>() {
            self.release_if_barred(id);
        }
        for user in self.users_with_stale_wishes().cloned().collect::<Vec<_>>() {
            self.review_affiliations(&user);
        }
        let directory = &self.directory;
        self.clients.retain(|user, _| directory.user(user).is_some());
    }

    /// Whether sessions may still be on their way into a call, or out of it.
    pub(super) fn is_regrouping(&self, call: &Call) -> bool {
        let mut moving = self.reconciliations.all().filter(|own| own.phase <= Phase::Moves);
        (call.group.as_ref())
            .is_some_and(|group| moving.any(|own| own.scope.calls.binary_search(group).is_ok()))
    }

    fn reconcile_if_due(&mut self, is_absorbed: bool) -> bool {
        let queue = self.reconciliations.queue(is_absorbed);
        if queue.waiting.is_empty() || queue.rest_until > self.now {
            return false;
        }
        queue.rest_until = self.now + PAUSE;
        self.reconcile(is_absorbed, SLICE)
    }

    /// Gives the first of a queue its turn. Returns whether there was one.
    fn reconcile(&mut self, is_absorbed: bool, mut budget: usize) -> bool {
        let Some(mut work) = self.reconciliations.queue(is_absorbed).waiting.pop_front() else {
            return false;
        };
        while budget > 0 && (work.phase != Phase::Done || !work.sessions.is_empty()) {
            budget = budget.saturating_sub(self.take_step(&mut work));
        }
        if budget > 0 {
            self.reconciliations.dispose(work);
        } else {
            self.reconciliations.queue(is_absorbed).waiting.push_back(work);
        }
        true
    }

    /// Returns the step's cost.
    fn take_step(&mut self, work: &mut Reconciliation) -> usize {
        if let Some(id) = work.sessions.pop() {
            if self.has_session(id) && !self.release_if_barred(id) {
                self.reseat(id);
            }
            return SESSION_COST;
        }
        let (cost, next) = match work.phase {
            Phase::Regroupings => (self.note_regrouping(work), Phase::Moves),
            Phase::Moves => (self.move_some(work), Phase::Uplinks),
            Phase::Uplinks => {
                let sessions =
                    self.directory.partners().flat_map(|(name, _)| self.sessions_of(name));
                work.sessions =
                    sessions.filter(|(_, own)| own.is_uplink).map(|(id, _)| id).collect();
                (None, Phase::Calls)
            }
            Phase::Calls => {
                let call = advance(&work.scope.calls, &mut work.index).map(call_of);
                let cost = |call| if self.rosters.contains_key(call) { SESSION_COST } else { 1 };
                let cost = call.as_ref().map(cost);
                call.inspect(|call| self.refresh_call(call));
                // Among many users, those who talk or listen must not wait for the idle.
                (cost, if work.scope.users.len() > SLICE { Phase::Talkers } else { Phase::Users })
            }
            Phase::Talkers => (self.review_talkers(work), Phase::Participants),
            Phase::Participants => (self.review_participant(work), Phase::Users),
            Phase::Users => {
                let user = advance(&work.scope.users, &mut work.index);
                let review = |user| match work.reviewed.contains(user) {
                    true => 1,
                    false => self.review_user(user, &mut work.sessions),
                };
                (user.map(review), Phase::Members)
            }
            Phase::Members => (self.review_member(work), Phase::Invitations),
            Phase::Invitations => {
                let call = work.joined.pop_first();
                if let Some(call) = call.as_ref().filter(|call| self.invites(call)) {
                    self.invite_members(call);
                }
                (call.map(|_| SESSION_COST), Phase::Partners)
            }
            Phase::Partners => {
                let partners = self.directory.partners().map(|(name, _)| name.clone());
                self.outputs.extend(partners.map(Output::Followed));
                (None, Phase::Announcements)
            }
            Phase::Announcements | Phase::Done => {
                let next = advance(&work.regroupings, &mut work.index).cloned();
                let done = next.map(|(name, before)| self.announce_regrouping(&name, before));
                (done.map(|()| AFFILIATION_COST), Phase::Done)
            }
        };
        if cost.is_none() {
            (work.phase, work.index) = (next, 0);
        }
        cost.unwrap_or(0)
    }

    fn move_some(&mut self, work: &mut Reconciliation) -> Option<usize> {
        let from = call_of(work.scope.calls.get(work.index)?);
        let Some(roster) = self.rosters.get(&from) else {
            (work.index, work.moving) = (work.index + 1, None);
            return Some(1);
        };
        let (rest, last) =
            work.moving.get_or_insert_with(|| (roster.sessions().into(), Vec::new()));
        // Talkers go in the last step, and with some listeners: one who is left alone loses the floor.
        let sessions: Vec<SessionId> = if rest.len() > 2 * MOVES {
            let talkers = self.talkers(&from);
            let talks = |id: &SessionId| {
                self.sessions.get(id).is_some_and(|own| talkers.contains(&own.leg(*id)))
            };
            let (talking, listening): (Vec<_>, _) = rest.drain(..MOVES).partition(talks);
            last.extend(talking);
            listening
        } else {
            let all = take(rest).into_iter().chain(take(last)).collect();
            (work.index, work.moving) = (work.index + 1, None);
            all
        };
        let joined = self.rehome(&from, sessions);
        let cost = MOVES + joined.len() * SESSION_COST;
        work.joined.extend(joined);
        Some(cost)
    }

    fn review_talkers(&mut self, work: &mut Reconciliation) -> Option<usize> {
        let after = work.last.as_ref().map_or("", Name::as_str);
        let next = self.board.call_names(after).next().cloned();
        work.last = next;
        let talkers = self.talkers(work.last.as_ref()?);
        let users = talkers.iter().filter_map(|leg| self.user_of(self.session_of_leg(leg)?));
        let users: Vec<Name> = users.cloned().collect();
        Some(users.into_iter().fold(FLOOR_COST, |cost, user| cost + self.review_early(user, work)))
    }

    fn review_participant(&mut self, work: &mut Reconciliation) -> Option<usize> {
        let past = |user| Bound::Excluded((user, SessionId(u64::MAX)));
        let span = (work.last.take().map_or(Bound::Unbounded, past), Bound::Unbounded);
        let user = self.by_user.range(span).next()?.0.clone();
        work.last = Some(user.clone());
        Some(self.review_early(user, work))
    }

    fn review_early(&mut self, user: Name, work: &mut Reconciliation) -> usize {
        let is_due =
            work.scope.users.binary_search(&user).is_ok() && work.reviewed.insert(user.clone());
        if is_due { self.review_user(&user, &mut work.sessions) } else { 1 }
    }

    fn review_member(&mut self, work: &mut Reconciliation) -> Option<usize> {
        let group = work.scope.families.get(work.index)?;
        let next = self.directory.members(group, work.member.as_ref()).next();
        work.member = next.map(|member| member.user.clone());
        work.index += usize::from(work.member.is_none());
        let user = work.member.as_ref().and_then(|id| self.directory.user_named_by(id)).cloned();
        Some(user.map_or(1, |user| self.review_user(&user, &mut work.sessions)))
    }

    /// Leaves the user's sessions to later steps. Returns the cost.
    fn review_user(&mut self, user: &Name, sessions: &mut Vec<SessionId>) -> usize {
        if self.directory.user(user).is_none() {
            self.clients.remove(user);
        }
        let count = self.session_count();
        let cost = if self.review_affiliations(user) { AFFILIATION_COST } else { 1 };
        sessions.extend(self.sessions_of(user).map(|(id, _)| id));
        cost + count.saturating_sub(self.session_count()) * SESSION_COST
    }

    /// Releases a session whose user may no longer be in its group's call, and says whether it did.
    fn release_if_barred(&mut self, id: SessionId) -> bool {
        let session = self.sessions.get(&id).filter(|session| !session.is_uplink);
        let refusal = session
            .and_then(|own| self.home_of(&own.user, own.part.as_ref()?.home.as_ref()?).err());
        refusal.map(|reason| self.release(id, reason)).is_some()
    }

    fn note_regrouping(&self, work: &mut Reconciliation) -> Option<usize> {
        let is_announcer = self.rules.homes.of_directory().is_none();
        let name = advance(&work.scope.changed, &mut work.index).filter(|_| is_announcer)?;
        let before = self.regrouping(&work.before, name);
        if before.is_some() || self.regrouping(&self.directory, name).is_some() {
            work.regroupings.push((name.clone(), before));
        }
        Some(1)
    }

    /// For a temporary group: the notice that it stands, and who is to have it.
    fn regrouping(&self, directory: &Directory, name: &Name) -> Option<(Notice, Recipients)> {
        let group = directory.group_settings(name).filter(|group| !group.regroups.is_empty())?;
        let notice = Notice {
            group: Some(group.id.clone()),
            regroups: Some(group.regroups.clone()),
            ..self.notice(None, name, Flags::default())
        };
        Some((notice, self.affiliations().recipients(directory, name)))
    }

    /// TS 23.179, 10.4.4.1, step 5.
    fn announce_regrouping(&mut self, name: &Name, before: Option<(Notice, Recipients)>) {
        let after = self.regrouping(&self.directory, name);
        if before.as_ref().map(|(notice, _)| notice) == after.as_ref().map(|(notice, _)| notice) {
            return;
        }
        if let Some((notice, users)) = before {
            let staying = after.as_ref().map(|(_, users)| users.clone()).unwrap_or_default();
            self.notify(
                users.without(staying),
                Notice { regroups: Some(Vec::new()), ..notice },
                None,
            );
        }
        if let Some((notice, users)) = after {
            self.notify(users, notice, None);
        }
    }
}

/// The next of a list. Nothing is taken out of it, so that it is all freed elsewhere.
fn advance<'a, T>(list: &'a [T], index: &mut usize) -> Option<&'a T> {
    list.get(*index).inspect(|_| *index += 1)
}
