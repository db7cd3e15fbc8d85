//! What a leg needs of the PCRF.

use std::net::SocketAddr;

use floorcast_core::Id;
use floorcast_core::exchange::Exchange;
use floorcast_core::plane::Plane;
use floorcast_diameter::rx::{self, Flow};
use serde::{Deserialize, Serialize};

use crate::LegKey;

const FLOOR_BIT_RATE: u32 = 4000;

/// What is asked of the PCRF.
#[derive(Debug, Clone)]
pub struct RxSettings {
    /// For voice, each way, in bit/s.
    pub bit_rate: u32,
    /// Reservation-Priority at the normal level, in imminent peril and in an emergency.
    pub priorities: [u8; 3],
    /// MCPTT-Identifier.
    pub namespace: String,
}

/// Each flow is the client's end, and then ours.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Needs {
    subscriber: String,
    media: [SocketAddr; 2],
    floor: Option<[SocketAddr; 2]>,
    pub priority: u8,
}

impl Needs {
    /// A leg that is barred or has no address needs nothing.
    pub fn of<P: Plane>(
        (call, leg): &LegKey,
        exchange: &mut Exchange<P>,
        settings: &RxSettings,
    ) -> Option<Self> {
        let (board, call, leg) = (&*exchange.board(), call.as_str(), leg.as_str());
        let spec = board.leg_spec(call, leg)?;
        let ours = board.connection(call, leg);
        let ours = ours.filter(|_| !spec.barred && !spec.media.ip().is_unspecified())?;
        let floor = spec.floor.filter(|floor| !floor.ip().is_unspecified());
        let mut needs = Self {
            subscriber: spec.user.to_string(),
            media: [spec.media, ours.gateway_media],
            floor: floor.map(|floor| [floor, ours.gateway_floor]),
            priority: settings.priorities[board.call_spec(call)?.floor.level as usize],
        };
        let (directory, id) = (exchange.directory(), needs.subscriber.parse::<Id>().ok());
        if let Some(user) = id.and_then(|id| directory.user(directory.user_named_by(&id)?)) {
            needs.subscriber = user.sip_identity().to_string();
        }
        Some(needs)
    }

    /// A session is bound to one user and address, and cannot lose a flow. Nor does Open5GS add
    /// one while all that it has still match.
    pub fn modifies(&self, old: &Self) -> bool {
        (&self.subscriber, self.media[0].ip()) == (&old.subscriber, old.media[0].ip())
            && self.floor.is_some() == old.floor.is_some()
    }

    pub fn described(&self, id: u64, settings: &RxSettings) -> rx::Session {
        let flow = |[ue, gateway]: [SocketAddr; 2], bit_rate| Flow { ue, gateway, bit_rate };
        rx::Session {
            id,
            subscriber: self.subscriber.clone(),
            ue: self.media[0].ip(),
            audio: flow(self.media, settings.bit_rate),
            floor: self.floor.map(|ends| flow(ends, FLOOR_BIT_RATE)),
            priority: self.priority,
            mcptt_identifier: settings.namespace.clone(),
        }
    }
}
