//! The BM-SC's TMGIs and bearers, and what each request does to them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use floorcast_diameter::dictionary::{application, avp, command, result};
use floorcast_diameter::mb2::{BearerId, Qos, Request, values};
use floorcast_diameter::{Avp, Error, Message, Tmgi};

use crate::reading;
use crate::server::{MOST_RECORDED, REALM, Service};
use crate::tunnel::{Radio, Tunnel};

/// MCC 999 and MNC 70, of the range for private networks.
const PLMN: [u8; 3] = [0x99, 0xf9, 0x07];
const MOST_AT_ONCE: u32 = 1024;

// The bits of the three results, which agree as far as this server uses them.
const SUCCESS: u32 = 1;
const NOT_AUTHORISED: u32 = 1 << 1;
const RESOURCES_EXCEEDED: u32 = 1 << 2;
const UNKNOWN_TMGI: u32 = 1 << 3;
// Those where they differ.
const TOO_MANY_TMGIS: u32 = 1 << 4;
const UNKNOWN_TMGI_TO_DEALLOCATE: u32 = 1 << 2;
const OVERLAPPING_AREA: u32 = 1 << 5;
const UNKNOWN_FLOW: u32 = 1 << 6;

/// A response's members, or the bits of its refusal.
type Response = Result<Vec<Avp>, u32>;

pub struct Running {
    pub areas: Vec<u16>,
    pub qos: Qos,
    pub tunnel: Tunnel,
}

pub struct Ledger {
    pub radio: Radio,
    pub lifetime: Duration,
    pub refusing: bool,
    pub restart_counter: u32,
    /// With when each expires.
    pub tmgis: BTreeMap<Tmgi, Instant>,
    pub bearers: BTreeMap<BearerId, Running>,
    pub requests: Vec<Request>,
    /// Each becomes a GCS-Notification-Request.
    pub news: Vec<Avp>,
    /// Numbers TMGIs, flows and sessions. It outlives a restart, so stale names stay unknown.
    serial: u32,
}

impl Ledger {
    pub fn new(radio: Radio, lifetime: Duration) -> Self {
        Self {
            radio,
            lifetime,
            refusing: false,
            restart_counter: 1,
            tmgis: BTreeMap::new(),
            bearers: BTreeMap::new(),
            requests: Vec::new(),
            news: Vec::new(),
            serial: 0,
        }
    }

    fn act(&mut self, request: Request) -> Vec<Avp> {
        let allocation = (avp::TMGI_ALLOCATION_RESPONSE, avp::TMGI_ALLOCATION_RESULT);
        let bearer = (avp::MBMS_BEARER_RESPONSE, avp::MBMS_BEARER_RESULT);
        let ((group, result), response) = match request {
            Request::Heartbeat => return Vec::new(),
            Request::Deallocate(tmgis) => {
                return tmgis.into_iter().map(|tmgi| self.deallocate(tmgi)).collect();
            }
            Request::Allocate { .. } | Request::Refresh(_) if self.refusing => {
                (allocation, Err(RESOURCES_EXCEEDED))
            }
            _ if self.refusing => (bearer, Err(RESOURCES_EXCEEDED)),
            Request::Allocate { count: count @ ..=MOST_AT_ONCE } => {
                let tmgis: Vec<_> = (0..count).map(|_| self.new_tmgi()).collect();
                (allocation, self.renew(tmgis))
            }
            Request::Allocate { .. } => (allocation, Err(TOO_MANY_TMGIS)),
            Request::Refresh(tmgis) => (allocation, self.renew(tmgis)),
            Request::Start { tmgi, areas, qos } => (bearer, self.start(tmgi, areas, qos)),
            Request::Update { bearer: id, areas, qos } => (bearer, self.update(id, areas, qos)),
            Request::Stop(id) => {
                (bearer, self.bearers.remove(&id).map(|_| id.avps().into()).ok_or(UNKNOWN_FLOW))
            }
        };
        vec![group.group(response.unwrap_or_else(|bits| vec![result.u32(bits)]))]
    }

    fn renew(&mut self, mut tmgis: Vec<Tmgi>) -> Response {
        let asked = tmgis.len();
        tmgis.retain(|tmgi| self.tmgis.contains_key(tmgi));
        if tmgis.is_empty() {
            return Err(UNKNOWN_TMGI);
        }
        self.tmgis.extend(tmgis.iter().map(|&tmgi| (tmgi, Instant::now() + self.lifetime)));
        let partial =
            (tmgis.len() < asked).then(|| avp::TMGI_ALLOCATION_RESULT.u32(SUCCESS | UNKNOWN_TMGI));
        let tmgis = tmgis.into_iter().map(|tmgi| avp::TMGI.octets(tmgi));
        Ok(tmgis.chain([values::duration(self.lifetime)]).chain(partial).collect())
    }

    fn deallocate(&mut self, tmgi: Tmgi) -> Avp {
        let bits = if self.refusing {
            NOT_AUTHORISED
        } else if self.forget(tmgi) {
            SUCCESS
        } else {
            UNKNOWN_TMGI_TO_DEALLOCATE
        };
        avp::TMGI_DEALLOCATION_RESPONSE
            .group([avp::TMGI.octets(tmgi), avp::TMGI_DEALLOCATION_RESULT.u32(bits)])
    }

    fn start(&mut self, tmgi: Option<Tmgi>, areas: Vec<u16>, qos: Qos) -> Response {
        let tunnel = self.radio.open(0).map_err(|_| RESOURCES_EXCEEDED)?;
        let tmgi = tmgi.unwrap_or_else(|| self.new_tmgi());
        let expiry = *self.tmgis.get(&tmgi).ok_or(UNKNOWN_TMGI)?;
        let id = BearerId { tmgi, flow: self.next_serial() as u16 };
        self.check_overlap(id, &areas)?;
        let details = [
            values::duration(expiry.saturating_duration_since(Instant::now())),
            avp::BMSC_ADDRESS.address(tunnel.address.ip()),
            avp::BMSC_PORT.u32(tunnel.address.port().into()),
        ];
        self.bearers.insert(id, Running { areas, qos, tunnel });
        Ok(id.avps().into_iter().chain(details).collect())
    }

    fn update(&mut self, id: BearerId, areas: Option<Vec<u16>>, qos: Option<Qos>) -> Response {
        self.check_overlap(id, areas.as_deref().unwrap_or_default())?;
        let running = self.bearers.get_mut(&id).ok_or(UNKNOWN_FLOW)?;
        running.qos = qos.unwrap_or(running.qos);
        if let Some(areas) = areas {
            running.areas = areas;
        }
        Ok(id.avps().into())
    }

    fn check_overlap(&self, id: BearerId, areas: &[u16]) -> Result<(), u32> {
        let siblings = self.bearers.iter().filter(|(key, _)| key.tmgi == id.tmgi && **key != id);
        let mut taken = siblings.flat_map(|(_, sibling)| &sibling.areas);
        if taken.any(|area| areas.contains(area)) { Err(OVERLAPPING_AREA) } else { Ok(()) }
    }

    fn new_tmgi(&mut self) -> Tmgi {
        let [_, high, middle, low] = self.next_serial().to_be_bytes();
        let tmgi = [high, middle, low, PLMN[0], PLMN[1], PLMN[2]];
        self.tmgis.insert(tmgi, Instant::now() + self.lifetime);
        tmgi
    }

    fn forget(&mut self, tmgi: Tmgi) -> bool {
        self.bearers.retain(|id, _| id.tmgi != tmgi);
        self.tmgis.remove(&tmgi).is_some()
    }

    fn next_serial(&mut self) -> u32 {
        self.serial += 1;
        self.serial
    }

    fn common(&self) -> [Avp; 3] {
        [
            avp::AUTH_APPLICATION_ID.u32(application::MB2C),
            avp::AUTH_SESSION_STATE.u32(1),
            avp::RESTART_COUNTER.u32(self.restart_counter),
        ]
    }
}

impl Service for Ledger {
    const NAME: &str = "bmsc";
    const APPLICATION: u32 = application::MB2C;

    fn answer(&mut self, message: &Message) -> Result<Message, Error> {
        let request = reading::read(message)?;
        if self.requests.len() < MOST_RECORDED {
            self.requests.push(request.clone());
        }
        Ok(message.answer(result::SUCCESS).with(self.common()).with(self.act(request)))
    }

    fn due(&mut self) -> Vec<Message> {
        let now = Instant::now();
        let expired: Vec<_> = self.tmgis.extract_if(.., |_, expiry| *expiry <= now).collect();
        for (tmgi, _) in expired {
            self.forget(tmgi);
            self.news.push(avp::TMGI_EXPIRY.group([avp::TMGI.octets(tmgi)]));
        }
        let news = std::mem::take(&mut self.news);
        let notify = |news| {
            let session = format!("{}.{REALM};0;{}", Self::NAME, self.next_serial());
            Message::request(application::MB2C, command::GCS_NOTIFICATION)
                .with([avp::SESSION_ID.octets(session)])
                .with(self.common())
                .with([news])
        };
        news.into_iter().map(notify).collect()
    }
}
