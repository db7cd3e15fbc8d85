//! Acting on a datagram in user space, as the kernel's ingress program does there.

use floorcast_plan::Counter;
use floorcast_plan::admit::{Action, Sender, Start};
use floorcast_plan::job::{Envelope, Report};
use floorcast_plan::tables::{Source, Tables};

/// A report, and its datagram if it has one.
#[derive(Debug)]
pub struct Letter {
    pub report: Report,
    pub datagram: Vec<u8>,
}

/// Judges a datagram that came to a port with this role, and returns what it counts as.
///
/// `tell` passes news on and returns whether it could. `deliver` sends a payload to its audience.
pub fn admit(
    tables: &impl Tables,
    role: u32,
    source: Source,
    datagram: &[u8],
    tell: impl FnOnce(Letter) -> bool,
    deliver: impl FnOnce(&Envelope, &[u8]),
) -> Counter {
    let Some(sender) = Sender::find(tables, role, source) else { return Counter::UnknownSource };
    let mut start: Start = [0; _];
    let shared = start.len().min(datagram.len());
    start[..shared].copy_from_slice(&datagram[..shared]);
    let mut envelope =
        Envelope { at: crate::now().0, len: datagram.len() as u32, ..Envelope::default() };

    let verdict = sender.judge(&mut start, &mut envelope);
    if let Some(news) = verdict.news {
        let report = sender.report_on(news, source, &start, &envelope);
        let datagram = if news.has_datagram() { datagram.to_vec() } else { Vec::new() };
        if !tell(Letter { report, datagram }) && news.has_datagram() {
            return Counter::DaemonBusy;
        }
    }
    match verdict.action {
        Action::None => {}
        Action::Forward => deliver(&envelope, datagram),
        Action::Answer => deliver(&envelope, &start[..envelope.len as usize]),
    }
    verdict.counter
}
