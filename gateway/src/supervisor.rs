//! Telling systemd that the daemon is ready, and still alive: sd_notify(3).

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::time::Duration;
use std::{env, io};

use tokio::task::JoinHandle;
use tracing::warn;

use crate::engine::{Engine, Unserved};

/// Taking up a post blocks this thread, and attaching XDP may wait for each link to reset.
const LONGEST_PAUSE: Duration = Duration::from_secs(90);
const BUSY_RETRY: Duration = Duration::from_millis(10);

pub struct Supervisor {
    manager: Manager,
    /// How long the service manager waits for a sign of life, if it does.
    watchdog: Option<Duration>,
    feeder: Option<JoinHandle<()>>,
}

/// The way to the service manager, if there is one.
#[derive(Clone)]
struct Manager(Option<Arc<(UnixDatagram, SocketAddr)>>);

impl Manager {
    fn at(name: &[u8]) -> io::Result<Self> {
        let address = match name {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
            path => SocketAddr::from_pathname(std::ffi::OsStr::from_bytes(path)),
        }?;
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_secs(1)))?;
        Ok(Self(Some(Arc::new((socket, address)))))
    }

    fn tell(&self, news: &str) {
        if let Some((socket, address)) = self.0.as_deref()
            && let Err(why) = socket.send_to_addr(news.as_bytes(), address)
        {
            warn!("NOTIFY_SOCKET: cannot send {news}: {why}");
        }
    }
}

impl Supervisor {
    pub fn from_environment() -> Self {
        let name = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty());
        let manager = name.and_then(|name| {
            Manager::at(name.as_bytes()).inspect_err(|why| warn!("NOTIFY_SOCKET: {why}")).ok()
        });
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
        let watchdog = number("WATCHDOG_USEC").filter(|&micros| is_ours && micros > 0);
        Self {
            manager: manager.unwrap_or(Manager(None)),
            watchdog: watchdog.map(Duration::from_micros),
            feeder: None,
        }
    }

    /// Reports readiness, and from now on feeds the watchdog for as long as `engine` answers.
    pub fn announce(&mut self, engine: Engine) {
        self.manager.tell("READY=1");
        let Some(watchdog) = self.watchdog else { return };
        self.allow(watchdog);
        self.feeder = Some(tokio::spawn(feed(self.manager.clone(), engine, watchdog / 4)));
    }

    /// Lengthens the watchdog's patience, until the next announcement.
    pub fn expect_pause(&mut self) {
        if let Some(watchdog) = self.watchdog {
            self.allow(watchdog.max(LONGEST_PAUSE));
        }
    }

    fn allow(&mut self, silence: Duration) {
        self.feeder.take().inspect(|feeder| feeder.abort());
        self.manager.tell(&format!("WATCHDOG_USEC={}", silence.as_micros()));
    }
}

/// A refusal is an answer too. It comes from a standby, which has no arbiter, and from an arbiter
/// that is waiting for etcd; restarting would help neither. One that hangs gives none.
async fn feed(manager: Manager, engine: Engine, interval: Duration) {
    loop {
        if let Err(Unserved::Busy) = engine.consult(|_| ()).await {
            tokio::time::sleep(BUSY_RETRY).await;
        } else {
            manager.tell("WATCHDOG=1");
            tokio::time::sleep(interval).await;
        }
    }
}
