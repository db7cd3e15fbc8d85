//! Reading a GCS-Action-Request that asks for one thing.

use floorcast_diameter::dictionary::{avp, command};
use floorcast_diameter::mb2::values::read_service_area;
use floorcast_diameter::mb2::{BearerId, Qos, Request};
use floorcast_diameter::{Avp, Avps, Error, Message};

pub fn read(message: &Message) -> Result<Request, Error> {
    if message.command != command::GCS_ACTION {
        return Err(Error::Command(message.command));
    }
    let group = |code| message.avps.optional(code, Avp::group);
    if let Some(allocation) = group(avp::TMGI_ALLOCATION_REQUEST)? {
        return Ok(match allocation.optional(avp::TMGI_NUMBER, Avp::u32)? {
            None | Some(0) => Request::Refresh(allocation.each(avp::TMGI, Avp::array)?),
            Some(count) => Request::Allocate { count },
        });
    }
    if let Some(deallocation) = group(avp::TMGI_DEALLOCATION_REQUEST)? {
        return deallocation.each(avp::TMGI, Avp::array).map(Request::Deallocate);
    }
    group(avp::MBMS_BEARER_REQUEST)?.as_ref().map_or(Ok(Request::Heartbeat), bearer_request)
}

fn bearer_request(group: &Avps) -> Result<Request, Error> {
    let indication = group.get(avp::MBMS_STARTSTOP_INDICATION)?;
    Ok(match indication.u32()? {
        0 => Request::Start {
            tmgi: group.optional(avp::TMGI, Avp::array)?,
            areas: read_service_area(group.get(avp::MBMS_SERVICE_AREA)?)?,
            qos: Qos::read(group.get(avp::QOS_INFORMATION)?)?,
        },
        1 => Request::Stop(BearerId::read(group)?),
        2 => Request::Update {
            bearer: BearerId::read(group)?,
            areas: group.optional(avp::MBMS_SERVICE_AREA, read_service_area)?,
            qos: group.optional(avp::QOS_INFORMATION, Qos::read)?,
        },
        _ => return Err(indication.invalid()),
    })
}
