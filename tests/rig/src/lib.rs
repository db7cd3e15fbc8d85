//! Networks, gateways and clients for the tests, the demo and the benchmark.
//!
//! The namespaces have no names and the processes die with their parent, so nothing is left behind
//! however the caller ends.

mod gateway;
mod member;
mod namespace;
mod network;
mod program;
pub mod sip;
mod sites;
mod tap;

use std::time::{Duration, Instant};

pub use gateway::{Gateway, own_memory};
pub use member::{Member, rtp};
pub use namespace::Namespace;
pub use network::Network;
pub use program::Program;
pub use sites::{Backbone, link};
pub use tap::Tap;

/// How long anything that should happen is waited for. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Waits until `check` gives a value.
pub fn eventually<T>(
    what: &str,
    mut check: impl FnMut() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<T> {
    let started = Instant::now();
    loop {
        if let Some(value) = check()? {
            return Ok(value);
        }
        anyhow::ensure!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Lets this process open as many sockets as it may.
pub fn raise_descriptor_limit() -> anyhow::Result<()> {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}
