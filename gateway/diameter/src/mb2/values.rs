//! The values of MB2-C, and their coding for either end.

use std::time::Duration;

use crate::dictionary::avp;
use crate::{Avp, Avps, Error};

const DAY: u64 = 86_400;
/// The longest MBMS-Session-Duration is 18 days and 86,400 seconds.
const MOST_DAYS: u64 = 18;

/// A Temporary Mobile Group Identity: the service ID, then the PLMN.
pub type Tmgi = [u8; 6];

/// What names a bearer. One TMGI may have several, in different areas.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BearerId {
    /// The service that it carries.
    pub tmgi: Tmgi,
    /// MBMS-Flow-Identifier, which the BM-SC chooses.
    pub flow: u16,
}

impl BearerId {
    /// The two AVPs that name the bearer.
    pub fn avps(self) -> [Avp; 2] {
        [avp::TMGI.octets(self.tmgi), avp::MBMS_FLOW_IDENTIFIER.octets(self.flow.to_be_bytes())]
    }

    /// The bearer that a group names.
    pub fn read(group: &Avps) -> Result<Self, Error> {
        let flow = u16::from_be_bytes(group.get(avp::MBMS_FLOW_IDENTIFIER)?.array()?);
        Ok(Self { tmgi: group.get(avp::TMGI)?.array()?, flow })
    }
}

/// A bearer's quality of service.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Qos {
    /// The QoS class. 65 is mission-critical voice.
    pub qci: u8,
    /// In bit/s. It is both the guaranteed and the highest rate.
    pub bit_rate: u32,
    /// The allocation and retention priority, from 1, the highest, to 15.
    pub priority: u8,
    /// Whether it may take resources from bearers of lower priority.
    pub may_preempt: bool,
    /// Whether bearers of higher priority may take its resources.
    pub preemptable: bool,
}

impl Qos {
    /// As QoS-Information. In both pre-emption AVPs, 0 means enabled.
    pub fn avp(self) -> Avp {
        avp::QOS_INFORMATION.group([
            avp::QOS_CLASS_IDENTIFIER.u32(self.qci.into()),
            avp::MAX_REQUESTED_BANDWIDTH_DL.u32(self.bit_rate),
            avp::GUARANTEED_BITRATE_DL.u32(self.bit_rate),
            avp::ALLOCATION_RETENTION_PRIORITY.group([
                avp::PRIORITY_LEVEL.u32(self.priority.into()),
                avp::PRE_EMPTION_CAPABILITY.u32((!self.may_preempt).into()),
                avp::PRE_EMPTION_VULNERABILITY.u32((!self.preemptable).into()),
            ]),
        ])
    }

    /// Reads QoS-Information.
    pub fn read(information: &Avp) -> Result<Self, Error> {
        let octet = |avp: &Avp| u8::try_from(avp.u32()?).map_err(|_| avp.invalid());
        let information = information.group()?;
        let arp = information.get(avp::ALLOCATION_RETENTION_PRIORITY)?.group()?;
        Ok(Self {
            qci: octet(information.get(avp::QOS_CLASS_IDENTIFIER)?)?,
            bit_rate: information.get(avp::GUARANTEED_BITRATE_DL)?.u32()?,
            priority: octet(arp.get(avp::PRIORITY_LEVEL)?)?,
            may_preempt: arp.optional(avp::PRE_EMPTION_CAPABILITY, Avp::u32)? == Some(0),
            preemptable: arp.optional(avp::PRE_EMPTION_VULNERABILITY, Avp::u32)? != Some(1),
        })
    }
}

/// MBMS-Service-Area: the count less one, then each identity. It holds from 1 to 256.
pub fn service_area(areas: &[u16]) -> Option<Avp> {
    let mut data = vec![u8::try_from(areas.len().checked_sub(1)?).ok()?];
    data.extend(areas.iter().flat_map(|area| area.to_be_bytes()));
    Some(avp::MBMS_SERVICE_AREA.octets(data))
}

/// Reads MBMS-Service-Area.
pub fn read_service_area(avp: &Avp) -> Result<Vec<u16>, Error> {
    match avp.data.split_first() {
        Some((&last, areas)) if areas.len() == 2 * (usize::from(last) + 1) => {
            Ok(areas.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect())
        }
        _ => Err(avp.invalid()),
    }
}

/// MBMS-Session-Duration: 17 bits of seconds, then 7 of days.
pub fn duration(time: Duration) -> Avp {
    let days = (time.as_secs() / DAY).min(MOST_DAYS);
    let seconds = (time.as_secs() - days * DAY).min(DAY);
    avp::MBMS_SESSION_DURATION.octets(&(seconds << 7 | days).to_be_bytes()[5..])
}

/// Reads MBMS-Session-Duration.
pub fn read_duration(avp: &Avp) -> Result<Duration, Error> {
    let [high, middle, low] = avp.array()?;
    let bits = u64::from(u32::from_be_bytes([0, high, middle, low]));
    Ok(Duration::from_secs((bits >> 7) + (bits & 0x7f) * DAY))
}
