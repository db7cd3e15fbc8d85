//! Reading a GCS-Action-Answer. A refusal may be in its Result-Code or in a response's own result.

use std::net::SocketAddr;

use super::values::read_duration;
use super::{Answer, BearerId, Request, Tmgi};
use crate::dictionary::avp;
use crate::{Avp, Avps, Code, Error, Failure, Message, Refusal};

/// Bit 0 of each result.
const SUCCESS: u32 = 1;

pub fn read(request: &Request, answer: &Message) -> Result<Answer, Failure> {
    answer.outcome()?;
    let avps = &answer.avps;
    match request {
        Request::Allocate { .. } | Request::Refresh(_) => allocated(avps),
        Request::Deallocate(tmgis) => deallocated(tmgis, avps),
        Request::Start { .. } => started(&bearer_response(avps)?),
        Request::Update { .. } => bearer_response(avps).map(|_| Answer::Updated),
        Request::Stop(_) => bearer_response(avps).map(|_| Answer::Stopped),
        Request::Heartbeat => Ok(Answer::Alive),
    }
}

/// The bits of a result that does not say success. A response without one has succeeded.
fn refusal(response: &Avps, result: Code) -> Result<Option<u32>, Error> {
    Ok(response.optional(result, Avp::u32)?.filter(|bits| bits & SUCCESS == 0))
}

fn allocated(avps: &Avps) -> Result<Answer, Failure> {
    let response = avps.get(avp::TMGI_ALLOCATION_RESPONSE)?.group()?;
    if let Some(bits) = refusal(&response, avp::TMGI_ALLOCATION_RESULT)? {
        return Err(Failure::Refused(Refusal::Allocation(bits)));
    }
    response.get(avp::TMGI)?;
    Ok(Answer::Allocated {
        tmgis: response.each(avp::TMGI, Avp::array)?,
        lifetime: read_duration(response.get(avp::MBMS_SESSION_DURATION)?)?,
    })
}

fn deallocated(asked: &[Tmgi], avps: &Avps) -> Result<Answer, Failure> {
    let (mut released, mut causes) = (asked.to_vec(), 0);
    for response in avps.each(avp::TMGI_DEALLOCATION_RESPONSE, Avp::group)? {
        if let Some(bits) = refusal(&response, avp::TMGI_DEALLOCATION_RESULT)? {
            let kept: Tmgi = response.get(avp::TMGI)?.array()?;
            released.retain(|tmgi| *tmgi != kept);
            causes |= bits;
        }
    }
    if released.is_empty() {
        return Err(Failure::Refused(Refusal::Deallocation(causes)));
    }
    Ok(Answer::Deallocated(released))
}

fn bearer_response(avps: &Avps) -> Result<Avps, Failure> {
    let response = avps.get(avp::MBMS_BEARER_RESPONSE)?.group()?;
    match refusal(&response, avp::MBMS_BEARER_RESULT)? {
        Some(bits) => Err(Failure::Refused(Refusal::Bearer(bits))),
        None => Ok(response),
    }
}

fn started(response: &Avps) -> Result<Answer, Failure> {
    let port = response.get(avp::BMSC_PORT)?;
    let port = u16::try_from(port.u32()?).ok().filter(|&port| port != 0).ok_or(port.invalid())?;
    Ok(Answer::Started {
        bearer: BearerId::read(response)?,
        tunnel: SocketAddr::new(response.get(avp::BMSC_ADDRESS)?.address()?, port),
        lifetime: response.optional(avp::MBMS_SESSION_DURATION, read_duration)?,
    })
}
