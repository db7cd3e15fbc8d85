//! One leg's media, as a PCRF is told of it.

use std::net::{IpAddr, SocketAddr};

use crate::application::require;
use crate::dictionary::avp;
use crate::{Avp, Failure};

/// AF-Application-Identifier: the ICSI of MCPTT (TS 29.214, A.13.1).
const MCPTT: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// Media-Type.
const AUDIO: u32 = 0;
/// Flow-Usage.
const RTCP: u32 = 1;
/// Flow-Status.
const ENABLED: u32 = 2;
/// Subscription-Id-Type.
const SIP_URI: u32 = 2;

/// What one leg needs of the network.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Session {
    /// The unique part of the Session-Id. With the same origin, it names the session for good.
    pub id: u64,
    /// The user's SIP URI.
    pub subscriber: String,
    /// The address by which the PCRF knows the user's equipment.
    pub ue: IpAddr,
    /// RTP.
    pub audio: Flow,
    /// Floor control.
    pub floor: Option<Flow>,
    /// Reservation-Priority, from 0 to 15, the highest.
    pub priority: u8,
    /// The namespace of the call's Resource-Priority, such as `mcpttp`.
    pub mcptt_identifier: String,
}

/// UDP in both directions between two ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flow {
    /// The user's end.
    pub ue: SocketAddr,
    /// Our end.
    pub gateway: SocketAddr,
    /// In bit/s each way, with IP and UDP headers.
    pub bit_rate: u32,
}

impl Session {
    pub(super) fn avps(&self) -> Result<Vec<Avp>, Failure> {
        require(self.priority <= 15, "a session's priority is from 0 to 15")?;
        let mut avps = vec![avp::AF_APPLICATION_IDENTIFIER.octets(MCPTT), self.component()?];
        avps.extend([
            avp::MCPTT_IDENTIFIER.octets(&self.mcptt_identifier),
            avp::RESERVATION_PRIORITY.u32(self.priority.into()),
            avp::SUBSCRIPTION_ID.group([
                avp::SUBSCRIPTION_ID_TYPE.u32(SIP_URI),
                avp::SUBSCRIPTION_ID_DATA.octets(&self.subscriber),
            ]),
            // These come from RADIUS, so they have no address family (RFC 7155, RFC 3162).
            match self.ue.to_canonical() {
                IpAddr::V4(ue) => avp::FRAMED_IP_ADDRESS.octets(ue.octets()),
                IpAddr::V6(ue) => {
                    avp::FRAMED_IPV6_PREFIX.octets([&[0, 128][..], &ue.octets()].concat())
                }
            },
        ]);
        Ok(avps)
    }

    /// Floor control is a flow of the audio component, since Open5GS fails a whole request that has
    /// a component of the type `application`. It is declared as the RTCP that it is, and so has a
    /// bit rate of its own; any other flow would be given the voice's (TS 29.213, 6.3).
    fn component(&self) -> Result<Avp, Failure> {
        let mut members = vec![
            avp::MEDIA_COMPONENT_NUMBER.u32(1),
            avp::MEDIA_SUB_COMPONENT.group(self.audio.avps(1)?),
        ];
        if let Some(floor) = self.floor {
            let flow = floor.avps(2)?.into_iter().chain([avp::FLOW_USAGE.u32(RTCP)]);
            members.push(avp::MEDIA_SUB_COMPONENT.group(flow));
        }
        members.extend([
            avp::MEDIA_TYPE.u32(AUDIO),
            avp::MAX_REQUESTED_BANDWIDTH_UL.u32(self.audio.bit_rate),
            avp::MAX_REQUESTED_BANDWIDTH_DL.u32(self.audio.bit_rate),
            avp::FLOW_STATUS.u32(ENABLED),
        ]);
        if let Some(Flow { bit_rate, .. }) = self.floor {
            // RTCP gets their sum, each way.
            members.push(avp::RS_BANDWIDTH.u32(bit_rate / 2));
            members.push(avp::RR_BANDWIDTH.u32(bit_rate.div_ceil(2)));
        }
        Ok(avp::MEDIA_COMPONENT_DESCRIPTION.group(members))
    }
}

impl Flow {
    fn avps(self, number: u32) -> Result<[Avp; 3], Failure> {
        let [ue, gateway] =
            [self.ue, self.gateway].map(|end| (end.ip().to_canonical(), end.port()));
        require(ue.0.is_ipv4() == gateway.0.is_ipv4(), "a flow's ends differ in IP version")?;
        let [ue, gateway] = [ue, gateway].map(|(address, port)| format!("{address} {port}"));
        Ok([
            avp::FLOW_NUMBER.u32(number),
            // "out" is the downlink (5.3.8).
            avp::FLOW_DESCRIPTION.octets(format!("permit out 17 from {gateway} to {ue}")),
            avp::FLOW_DESCRIPTION.octets(format!("permit in 17 from {ue} to {gateway}")),
        ])
    }
}
