//! Several cores in memory, on a simulated clock.

mod data;
mod floor;
mod guards;
mod net;
mod outages;
#[path = "../../../core/tests/trunks/plane.rs"]
mod plane;
