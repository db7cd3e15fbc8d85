//! Starting and stopping the captures of a call.

use floorcast_core::{CallId, LegId};
use floorcast_plan::job::Report;

use super::Writer;
use crate::now;
use crate::tap::{Capture, Sink};

impl Writer {
    /// Returns the capture's id, or none if there is no such call.
    pub fn start_capture(&mut self, call: CallId, sink: Sink) -> Option<u64> {
        let tap = self.tap(call)?;
        tap.captures += 1;
        let capture = Capture { id: now().0, call: tap.seat.section.call, sink };
        let id = capture.id;
        self.taps.edit_captures(|all| all.push(capture));
        self.review_captures(call);
        Some(id)
    }

    pub fn stop_capture(&mut self, call: CallId, id: u64) {
        if let Some(tap) = self.tapped.get_mut(&call) {
            tap.captures -=
                self.taps.edit_captures(|all| all.extract_if(.., |own| own.id == id).count());
            self.review_captures(call);
        }
    }

    fn review_captures(&mut self, call: CallId) {
        self.calls[&call].legs.iter().for_each(|leg| self.write_standing(&self.legs[leg]));
        self.write_tap(call);
    }

    /// While it is, the arbiter answers every request, so that the capture has them all.
    pub(super) fn is_captured(&self, call: CallId) -> bool {
        self.tapped.get(&call).is_some_and(|tap| tap.captures != 0)
    }

    /// Shows captures a datagram that came for the arbiter.
    pub fn show_received(&self, report: &Report, datagram: &[u8]) {
        let leg = self.legs.get(&LegId(report.leg_id)).filter(|_| !datagram.is_empty());
        if let Some(leg) = leg.filter(|leg| self.is_captured(leg.call)) {
            self.taps.show_received(&self.memory, self.calls[&leg.call].index, report, datagram);
        }
    }
}
