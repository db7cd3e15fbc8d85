//! Floor status by INFO.

use floorcast_core::floor::Level;
use floorcast_core::plane::Plane;
use floorcast_core::value::Name;
use floorcast_core::view::FloorView;
use floorcast_wire::floor::{Field, Kind, Message};

use crate::claim::Stage;
use crate::syntax::{Signal, Status};
use crate::trunk::Phase;
use crate::{Desk, of, rows, tags};

impl<P: Plane> Desk<'_, P> {
    pub(crate) fn review_status(&mut self, group: &Name, floor: &FloorView) {
        let status = floor.talkers.last().map_or(Status::Idle, |talker| Status::Taken {
            user: self.tcf.number_of(talker.user.as_str()),
            level: talker.rank.level,
        });
        for tag in tags(&self.tcf.trunks, &of(group)) {
            match self.tcf.trunks.get(&tag).filter(|own| own.phase == Phase::Up) {
                Some(trunk) if trunk.leg.is_none() && trunk.is_status_new => {
                    self.tell_members(group, &tag)
                }
                Some(trunk) if trunk.leg.is_none() => {}
                // One INFO at a time keeps them in order; the next has what is true by then.
                Some(trunk)
                    if trunk.channel.awaited.is_none()
                        && trunk.status.as_ref() != Some(&status) =>
                {
                    self.tell_core(&tag, &status);
                }
                _ => {}
            }
        }
    }

    fn tell_core(&mut self, tag: &String, status: &Status) {
        let Some(trunk) = self.tcf.trunks.get_mut(tag) else { return };
        trunk.status = Some(status.clone());
        self.tcf.commands.push_back(trunk.channel.ask(
            "INFO",
            Signal::Status(status.clone()),
            None,
        ));
    }

    /// A talker of this core's own is announced with its grant, and not again.
    pub(crate) fn on_status(&mut self, tag: &String, status: &Status) {
        let Some(trunk) = self.tcf.trunks.get_mut(tag) else { return };
        let is_own = rows(&self.tcf.claims, &of(&trunk.group)).any(|(_, claim)| {
            matches!(status, Status::Taken { user: Some(user), .. } if *user == claim.user)
                && !claim.is_at_rest()
        });
        (trunk.status, trunk.is_status_new) = ((!is_own).then(|| status.clone()), true);
        self.tcf.unreviewed.insert(trunk.group.clone());
    }

    /// An INFO may be older than a grant that came by another way, so it ends no burst here.
    fn tell_members(&mut self, group: &Name, tag: &String) {
        if rows(&self.tcf.claims, &of(group)).any(|(_, claim)| claim.stage == Stage::Talking) {
            return;
        }
        let Some(trunk) = self.tcf.trunks.get_mut(tag) else { return };
        trunk.is_status_new = false;
        let notice = match trunk.status.clone() {
            None => return,
            Some(Status::Idle) => {
                Message::new(Kind::Idle, 0).with(Field::Indicator(Level::Normal.indicator()))
            }
            Some(Status::Taken { user, level }) => Message::new(Kind::Taken, 0)
                .with(user.map(|user| Field::GrantedParty(self.tcf.uri_of(&user).to_string())))
                .with(Field::MayRequest(true))
                .with(Field::Indicator(level.indicator())),
        };
        self.feed(tag, &notice.with(Field::Sequence(0)));
    }
}
