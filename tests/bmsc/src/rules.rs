//! The PCC rules that Open5GS makes of an AA-Request, for a subscriber whose profile has QCI 1 and 2
//! and whose default bearer is for signalling.

use floorcast_diameter::dictionary::{avp, result};
use floorcast_diameter::{Avp, Avps, Error};

// Experimental-Result-Codes of TS 29.214.
const FILTER_RESTRICTIONS: u32 = 5062;
pub const NOT_AUTHORIZED: u32 = 5063;
// Media-Type.
const AUDIO: u32 = 0;
const VIDEO: u32 = 1;
const CONTROL: u32 = 4;
/// Flow-Usage.
const RTCP: u32 = 1;
const MOST_FILTERS: usize = 15;

/// What a bearer is set up from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PccRule {
    /// The QoS class.
    pub qci: u8,
    /// The Flow-Descriptions that it carries.
    pub flows: Vec<String>,
    /// What is reserved for it downlink, in bit/s.
    pub bit_rate: u64,
}

/// Brings a session's rules up to date. Returns the code that the whole request is refused with.
pub fn install(rules: &mut Vec<PccRule>, request: &Avps) -> Result<Option<u32>, Error> {
    for component in request.each(avp::MEDIA_COMPONENT_DESCRIPTION, Avp::group)? {
        let qci = match component.optional(avp::MEDIA_TYPE, Avp::u32)?.unwrap_or(AUDIO) {
            AUDIO => 1,
            VIDEO => 2,
            CONTROL => continue,
            _ => return Ok(Some(result::INVALID_AVP_VALUE)),
        };
        let new = read_rule(qci, &component)?;
        if new.flows.len() > MOST_FILTERS || !new.flows.iter().all(|flow| is_filter(flow)) {
            return Ok(Some(FILTER_RESTRICTIONS));
        }
        // A session has one rule for a class, whose flows are replaced only if one of them has gone.
        match rules.iter_mut().find(|rule| rule.qci == qci) {
            Some(rule) if rule.flows.iter().all(|flow| new.flows.contains(flow)) => {
                rule.bit_rate = new.bit_rate;
            }
            Some(rule) => *rule = new,
            None => rules.push(new),
        }
    }
    Ok(None)
}

/// Every flow but RTCP is given the whole component's bit rate.
fn read_rule(qci: u8, component: &Avps) -> Result<PccRule, Error> {
    let rate = |code| component.optional(code, Avp::u32).map(|own| u64::from(own.unwrap_or(0)));
    let most = rate(avp::MAX_REQUESTED_BANDWIDTH_DL)?;
    let of_rtcp = match (rate(avp::RS_BANDWIDTH)?, rate(avp::RR_BANDWIDTH)?) {
        (0, given) | (given, 0) => given.max(most / 20),
        (senders, receivers) => senders + receivers,
    };
    let mut rule = PccRule { qci, flows: Vec::new(), bit_rate: 0 };
    for part in component.each(avp::MEDIA_SUB_COMPONENT, Avp::group)? {
        let is_rtcp = part.optional(avp::FLOW_USAGE, Avp::u32)? == Some(RTCP);
        for flow in part.each(avp::FLOW_DESCRIPTION, |own| own.text().map(str::to_owned))? {
            if flow.starts_with("permit out") {
                rule.bit_rate += if is_rtcp { of_rtcp } else { most };
            }
            rule.flows.push(flow);
        }
    }
    Ok(rule)
}

fn is_filter(flow: &str) -> bool {
    let has_ends = flow.split_once(" from ").is_some_and(|(_, ends)| ends.contains(" to "));
    flow.starts_with("permit out") || (flow.starts_with("permit in") && has_ends)
}
