//! SRTCP's part in storing and in the metrics.

use floorcast_core::ledger::Change;
use floorcast_dataplane::{DataPlane, Tally};
use floorcast_store::Waiter;
use metrics::{counter, describe_counter, describe_gauge, gauge};

/// Adds the keys' changes to the others of a turn, and returns what waits for them.
pub fn commit(plane: &mut DataPlane, changes: &mut Vec<Change>) -> Option<Waiter> {
    let receipt = plane.protection().save(changes)?;
    Some(Box::new(|stored| receipt.sign(stored.is_ok())))
}

pub fn show(tally: Tally) {
    describe_gauge!("floorcast_srtcp_keys", "SRTCP keys in use.");
    gauge!("floorcast_srtcp_keys").set(tally.keys as f64);
    for (name, count, help) in [
        ("floorcast_srtcp_accepted_total", tally.accepted, "SRTCP packets opened."),
        ("floorcast_srtcp_protected_total", tally.protected, "SRTCP packets made."),
        (
            "floorcast_srtcp_unstored_reservations_total",
            tally.unstored_reservations,
            "Reservations of SRTCP indices that were used though the store had failed.",
        ),
    ] {
        describe_counter!(name, help);
        counter!(name).absolute(count);
    }
    for (name, counts, help) in [
        ("floorcast_srtcp_rejected_total", tally.rejected, "Packets refused from keyed legs."),
        ("floorcast_srtcp_unsent_total", tally.unsent, "Messages that could not be protected."),
    ] {
        describe_counter!(name, help);
        for (reason, count) in counts {
            counter!(name, "reason" => reason).absolute(count);
        }
    }
}
