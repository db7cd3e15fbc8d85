//! All that the arbiter's thread holds: the exchange with its switchboard and data plane, and the
//! adapters that act on it.

use std::time::Instant;

use floorcast_btrunc::Tcf;
use floorcast_core::exchange::Exchange;
use floorcast_core::ledger::{Change, Table};
use floorcast_core::value::Name;
use floorcast_core::{Switchboard, Time};
use floorcast_dataplane::{DataPlane, now};
use floorcast_sip::stack::Stack;
use floorcast_sip::{Agent, Command, Input};
use floorcast_store::{Journal, Waiter};
use tokio::sync::mpsc::Receiver;
use tokio::sync::mpsc::error::TryRecvError;

use crate::cluster::Post;
use crate::declared::Declaration;
use crate::mbms::Mbms;

pub type Board = Switchboard<DataPlane>;

#[derive(Debug)]
pub struct Node {
    pub exchange: Exchange<DataPlane>,
    pub agent: Agent,
    pub mbms: Mbms,
    pub tcf: Tcf,
    /// None if SIP is off.
    pub sip: Option<(Stack, Receiver<Input>)>,
    /// None if there is no state directory.
    pub journal: Option<Journal>,
    pub declarations: Table<Name, Declaration>,
    /// None outside a cluster.
    pub post: Option<Post>,
}

impl Node {
    pub fn board(&mut self) -> &mut Board {
        self.exchange.board()
    }

    pub fn is_healthy(&mut self) -> bool {
        self.board().plane().is_healthy()
            && self.sip.as_ref().is_none_or(|(_, inputs)| !inputs.is_closed())
    }

    /// Serves one timer of each kind that is due, and one SIP message. Returns whether there was any.
    pub fn step(&mut self) -> bool {
        self.exchange.advance(now());
        let had_timer =
            self.exchange.handle_timeout() | self.agent.with(&mut self.exchange).handle_timeout();
        let had_news = self.mbms.step(&mut self.exchange) | self.btrunc().handle_timeout();
        let input =
            self.sip.as_mut().map_or(Err(TryRecvError::Empty), |(_, inputs)| inputs.try_recv());
        let input = input.map(|input| self.btrunc().handle_input(input));
        input
            .map(|rest| rest.map(|own| self.agent.with(&mut self.exchange).handle_input(own)))
            .is_ok()
            || had_timer
            || had_news
    }

    /// Adds the SIP that is to be sent. Each input must be followed by this, before the next.
    pub fn collect(&mut self, commands: &mut Vec<Command>) {
        let mut server = self.agent.with(&mut self.exchange);
        commands.extend(std::iter::from_fn(|| server.poll_command()));
        self.mbms.attend(&mut self.exchange, &mut self.agent, commands);
        self.attend_btrunc(commands);
    }

    /// Stores what has changed. SIP leaves only when that is safe, since it acknowledges; but a
    /// store that fails does not keep anybody from calling.
    pub fn commit(&mut self, commands: Vec<Command>, mut waiters: Vec<Waiter>) {
        let mut changes = self.changes();
        waiters.extend(self.mbms.commit(&mut changes));
        waiters.extend(crate::protection::commit(self.board().plane(), &mut changes));
        if let Some((stack, _)) = self.sip.as_ref().filter(|_| !commands.is_empty()) {
            let stack = stack.clone();
            waiters.push(Box::new(move |_| commands.into_iter().for_each(|own| stack.send(own))));
        }
        if let Some(Post { mirror, .. }) = &self.post {
            crate::cluster::share(mirror, &mut changes);
            waiters = waiters.into_iter().map(|waiter| mirror.delay(waiter)).collect();
        }
        match &self.journal {
            Some(journal) => journal.submit(changes, waiters),
            None => waiters.into_iter().for_each(|waiter| waiter(Ok(()))),
        }
    }

    /// The records that have changed since the last call.
    pub fn changes(&mut self) -> Vec<Change> {
        let mut changes = Vec::new();
        self.exchange.save(&mut changes);
        self.agent.save(&mut changes);
        self.tcf.save(&mut changes);
        self.declarations.save(&mut changes);
        changes
    }

    pub fn next_deadline(&mut self) -> Option<Time> {
        let agent = self.agent.next_deadline().map(|due| self.exchange.clock().time(due));
        let journal = self.journal.as_ref().and_then(Journal::patience).map(|left| now() + left);
        let plane = self.board().plane().next_deadline();
        let authority = self.post.as_ref().and_then(|post| post.until);
        let authority =
            authority.map(|until| now() + until.saturating_duration_since(Instant::now()));
        let mbms = self.mbms.desk(&mut self.exchange).next_deadline();
        [self.exchange.next_deadline(), agent, journal, plane, authority, mbms]
            .into_iter()
            .flatten()
            .chain(self.tcf.next_deadline())
            .min()
    }
}
