//! What a node says of itself in the messages of the base protocol (RFC 6733, section 5).

use std::net::IpAddr;
use std::time::Duration;

use crate::dictionary::{application, avp, vendor};
use crate::{Avp, Avps, Error};

/// This end of a connection.
#[derive(Debug, Clone)]
pub struct Local {
    /// Origin-Host.
    pub host: String,
    /// Origin-Realm.
    pub realm: String,
    /// The connection's own address.
    pub address: IpAddr,
    /// The one 3GPP application that is spoken.
    pub application: u32,
    /// Origin-State-Id. A new value tells the peer to drop all that it holds for this node.
    pub state: Option<u32>,
    /// Tw of RFC 3539.
    pub watchdog: Duration,
    /// How long any answer is waited for, the watchdog's aside.
    pub request_timeout: Duration,
}

impl Local {
    pub(super) fn origin(&self) -> [Avp; 2] {
        [avp::ORIGIN_HOST.octets(&self.host), avp::ORIGIN_REALM.octets(&self.realm)]
    }

    pub(super) fn state(&self) -> Option<Avp> {
        self.state.map(|state| avp::ORIGIN_STATE_ID.u32(state))
    }

    pub(super) fn capabilities(&self) -> impl Iterator<Item = Avp> + use<> {
        let application = avp::AUTH_APPLICATION_ID.u32(self.application);
        let capabilities = [
            avp::HOST_IP_ADDRESS.address(self.address),
            // The product has no enterprise number, and 0 says so (section 5.3.3).
            avp::VENDOR_ID.u32(0),
            avp::PRODUCT_NAME.octets("floorcast"),
            avp::SUPPORTED_VENDOR_ID.u32(vendor::TGPP),
            avp::VENDOR_SPECIFIC_APPLICATION_ID
                .group([avp::VENDOR_ID.u32(vendor::TGPP), application]),
        ];
        let etsi = (self.application == application::RX)
            .then(|| avp::SUPPORTED_VENDOR_ID.u32(vendor::ETSI));
        capabilities.into_iter().chain(etsi).chain(self.state())
    }
}

/// The applications in a capabilities exchange, with or without a vendor.
pub(super) fn applications(avps: &Avps) -> Result<Vec<u32>, Error> {
    let mut offered = avps.each(avp::AUTH_APPLICATION_ID, Avp::u32)?;
    for group in avps.each(avp::VENDOR_SPECIFIC_APPLICATION_ID, Avp::group)? {
        offered.extend(group.optional(avp::AUTH_APPLICATION_ID, Avp::u32)?);
    }
    Ok(offered)
}
