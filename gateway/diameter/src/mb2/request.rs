//! Writing a GCS-Action-Request.

use super::{Qos, Request, Tmgi, values};
use crate::application::require;
use crate::dictionary::avp;
use crate::{Avp, Failure};

// MBMS-StartStop-Indication.
const START: u32 = 0;
const STOP: u32 = 1;
const UPDATE: u32 = 2;

impl Request {
    /// The AVP that says what is wanted.
    pub(super) fn action(&self) -> Result<Option<Avp>, Failure> {
        Ok(Some(match self {
            Self::Allocate { count } => {
                require(*count > 0, "no TMGI is asked for")?;
                avp::TMGI_ALLOCATION_REQUEST.group([avp::TMGI_NUMBER.u32(*count)])
            }
            Self::Refresh(tmgis) => {
                let none_new = [avp::TMGI_NUMBER.u32(0)];
                avp::TMGI_ALLOCATION_REQUEST.group(none_new.into_iter().chain(listed(tmgis)?))
            }
            Self::Deallocate(tmgis) => avp::TMGI_DEALLOCATION_REQUEST.group(listed(tmgis)?),
            Self::Start { tmgi, areas, qos } => {
                let name = tmgi.map(|tmgi| avp::TMGI.octets(tmgi));
                bearer_request(START, name, Some(areas), Some(*qos))?
            }
            Self::Update { bearer, areas, qos } => {
                require(areas.is_some() || qos.is_some(), "the update changes nothing")?;
                bearer_request(UPDATE, bearer.avps(), areas.as_deref(), *qos)?
            }
            Self::Stop(bearer) => bearer_request(STOP, bearer.avps(), None, None)?,
            Self::Heartbeat => return Ok(None),
        }))
    }
}

/// A BM-SC may take an empty list to mean every TMGI that we hold.
fn listed(tmgis: &[Tmgi]) -> Result<impl Iterator<Item = Avp>, Failure> {
    require(!tmgis.is_empty(), "no TMGI is named")?;
    Ok(tmgis.iter().map(|tmgi| avp::TMGI.octets(tmgi)))
}

fn bearer_request(
    indication: u32,
    name: impl IntoIterator<Item = Avp>,
    areas: Option<&[u16]>,
    qos: Option<Qos>,
) -> Result<Avp, Failure> {
    let mut members = vec![avp::MBMS_STARTSTOP_INDICATION.u32(indication)];
    members.extend(name);
    if let Some(qos) = qos {
        require((1..=15).contains(&qos.priority), "a bearer's priority is from 1 to 15")?;
        members.push(qos.avp());
    }
    if let Some(areas) = areas {
        let invalid = Failure::Invalid("a bearer has from 1 to 256 service areas");
        members.push(values::service_area(areas).ok_or(invalid)?);
    }
    Ok(avp::MBMS_BEARER_REQUEST.group(members))
}
