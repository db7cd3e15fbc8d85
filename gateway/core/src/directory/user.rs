//! A user's profile (TS 23.179, tables B.3-1 and B.3-2).

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{DigestAlgorithm, Partner};
use crate::Id;
use crate::spec::{FloorProfile, preset};
use crate::value::{Bounded, Label, Secret, yes};

/// A user.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object that describes a user")]
pub struct User {
    /// The MCPTT ID.
    pub id: Id,
    /// The identity that the SIP core knows, if it is another.
    pub sip_identity: Option<Id>,
    /// For the built-in registrar. Without it the one before stays; an empty one removes that.
    #[serde(default, skip_serializing)]
    pub password: Option<Secret>,
    /// The only algorithm that the password is asked for in; by default, each.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest_algorithm: Option<DigestAlgorithm>,
    /// Which floor messages the user's clients can read.
    #[serde(default, skip_serializing_if = "FloorProfile::is_auto")]
    pub floor_profile: FloorProfile,
    /// The name that others are shown.
    pub alias: Option<Label>,
    /// The mission critical organisation.
    pub organisation: Option<Label>,
    /// Such as `first responder`.
    pub participant_type: Option<Label>,
    /// A disabled user can do nothing, and is not called.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// Gives every [`Right`] that is not denied.
    #[serde(default)]
    pub dispatcher: bool,
    /// Rights beyond the usual ones.
    #[serde(default)]
    pub allow: Vec<Right>,
    /// Rights that are withheld.
    #[serde(default)]
    pub deny: Vec<Right>,
    /// The floor priority in private calls.
    #[serde(default = "preset::<0, 255, 0>")]
    pub priority: Bounded<0, 255>,
    /// N2: the most groups that the user is affiliated to at once.
    #[serde(default = "preset::<0, 10_000, 200>")]
    pub max_affiliations: Bounded<0, 10_000>,
    /// N6: the most calls that the user is in at once.
    #[serde(default = "preset::<1, 1_000_000, 32>")]
    pub max_calls: Bounded<1, 1_000_000>,
    /// The groups that the user is affiliated to without asking.
    #[serde(default)]
    pub affiliations: Vec<Id>,
    /// If given, the only users who may be called in private.
    pub private_call_list: Option<Vec<Id>>,
    /// Where an emergency call or alert goes that names no group.
    pub emergency_group: Option<Id>,
    /// Makes it a partner system, whose public service identity is `id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partner: Option<Partner>,
}

/// Something that a user may be authorised to do.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Right {
    /// Make private calls.
    PrivateCall,
    /// Be called in private.
    ReceivePrivateCall,
    /// Ask for automatic commencement.
    AutomaticAnswer,
    /// Ask for manual commencement.
    ManualAnswer,
    /// Make broadcast calls.
    Broadcast,
    /// Send short data.
    ShortData,
    /// Start an emergency group call, or upgrade to one.
    EmergencyCall,
    /// The same for a private call.
    EmergencyPrivateCall,
    /// The same for imminent peril.
    ImminentPerilCall,
    /// Send an emergency alert.
    EmergencyAlert,
    /// Make the callee's client answer, whatever its settings. This and the rest are a
    /// dispatcher's.
    ForceAnswer,
    /// Cancel an emergency that another started.
    CancelEmergency,
    /// The same for imminent peril.
    CancelImminentPeril,
    /// Cancel another's alert.
    CancelAlert,
    /// See and change others' affiliations.
    ChangeAffiliations,
    /// Make and tear down temporary groups.
    Regroup,
    /// Revoke talkers and cancel queued requests.
    Revoke,
}

impl User {
    /// Whether the user has a right.
    pub fn may(&self, right: Right) -> bool {
        !self.deny.contains(&right)
            && (right < Right::ForceAnswer || self.dispatcher || self.allow.contains(&right))
    }

    /// The identity that SIP requests come from and go to.
    pub fn sip_identity(&self) -> &Id {
        self.sip_identity.as_ref().unwrap_or(&self.id)
    }
}
