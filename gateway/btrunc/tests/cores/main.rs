//! Several cores in memory, on a simulated clock.

mod data;
mod floor;
mod guards;
mod net;
mod outages;
#[expect(dead_code, reason = "the core's tests use the rest")]
#[path = "../../../core/tests/trunks/plane.rs"]
mod plane;
