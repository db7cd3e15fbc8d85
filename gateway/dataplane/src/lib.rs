//! The data planes: native XDP, TC, DPDK, and batched UDP sockets.
//!
//! All execute one plan, which `plan` writes, and differ only in who reads it. The `socket` code
//! always runs: alone it is the socket plane, and beside a `fast_path` (the `kernel` programs or
//! `dpdk`) it carries what that leaves to the host. `net` follows the host's routes and neighbours.

mod addresses;
mod admission;
mod choice;
pub mod doctor;
#[cfg_attr(not(feature = "dpdk"), path = "dpdk/absent.rs")]
mod dpdk;
mod eal;
mod fast_path;
mod kernel;
mod mailbox;
mod mixing;
mod net;
mod patience;
mod plan;
mod plane;
mod protection;
mod settings;
mod socket;
mod tap;
mod vetting;
mod watch;

pub use floorcast_plan::Counter;
pub use kernel::detach;
pub use net::floating::FloatingAddress;
pub use net::vrf::vrf_of;
pub use plane::{Counts, DataPlane, Side};
pub use protection::{Protection, Receipt, Tally};
pub use settings::{
    Choice, DpdkSettings, Kind, MediaAddress, Pinning, PortRange, Prefix, Settings, USUAL_PIN_DIR,
};
pub use tap::{Sink, Tapped};

use floorcast_core::Time;
use nix::time::{ClockId, clock_gettime};

/// The time on the clock that the kernel programs read.
pub fn now() -> Time {
    let reading = clock_gettime(ClockId::CLOCK_MONOTONIC).map(std::time::Duration::from);
    Time::default() + reading.expect("every Linux has a monotonic clock")
}

/// Why a data plane cannot run, and what would let it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(String);

/// Adds what was being done to an error, and flattens the error's causes into the text.
trait Doing<T> {
    fn doing(self, what: impl std::fmt::Display) -> Result<T, Unavailable>;
}

impl<T, E: std::error::Error + 'static> Doing<T> for Result<T, E> {
    fn doing(self, what: impl std::fmt::Display) -> Result<T, Unavailable> {
        self.map_err(|error| {
            let first: &dyn std::error::Error = &error;
            let causes = std::iter::successors(Some(first), |error| error.source());
            Unavailable(
                causes.fold(format!("cannot {what}"), |text, cause| format!("{text}: {cause}")),
            )
        })
    }
}
