//! SIGHUP: reading the configuration again, while calls run.

pub mod undone;

use std::sync::Arc;

use anyhow::{anyhow, ensure};
use floorcast_core::exchange::Rules;
use tokio::sync::watch;
use tracing::{error, info, warn};

use crate::config::{Arguments, Config};
use crate::declared;
use crate::engine::Engine;
use crate::node::Node;

/// The keys that take effect without a restart.
const LIVE_KEYS: &[&str] = &[
    "calls",
    "users",
    "groups",
    "api_token_file",
    "api_read_token_file",
    "api_tls_cert",
    "api_tls_key",
    "api_max_rate",
    "allow_destination",
    "sip_trust",
    "sip_latch",
    "sip_ring_time_ms",
    "sip_private_hang_time_ms",
    "sip_private_max_duration_ms",
];

pub struct Reloader {
    pub arguments: Arguments,
    /// What the daemon started with.
    pub first: Arc<Config>,
    /// What it last read. Other threads follow this.
    pub latest: watch::Sender<Arc<Config>>,
}

impl Reloader {
    /// With no engine there are no calls to bring into line.
    pub async fn reload(&self, engine: Option<&Engine>) {
        match self.try_reload(engine).await {
            Ok(()) => info!("the configuration is reloaded"),
            Err(why) => {
                error!("the configuration is not reloaded, and nothing has changed: {why:#}")
            }
        }
    }

    async fn try_reload(&self, engine: Option<&Engine>) -> anyhow::Result<()> {
        let arguments = self.arguments.clone();
        let config = Arc::new(tokio::task::spawn_blocking(|| Config::load(arguments)).await??);
        let listen = self.first.api.listen;
        ensure!(
            listen.ip().is_loopback() || config.api.token.is_some(),
            "the API still listens on {listen}, so it needs a token"
        );
        let scheme = self.first.api.scheme();
        ensure!(config.api.scheme() == scheme, "the API serves {scheme} until the next start");
        if let Some(engine) = engine {
            let (before, config) = (self.latest.borrow().clone(), config.clone());
            let applied = engine.act(move |node| {
                let undone = undone::of(node, &before.declared, &config.declared);
                apply(node, &config).map(|()| undone)
            });
            undone::log(&applied.await.map_err(|why| anyhow!("{why}"))??);
        }
        for key in config.origin.keys_changed_since(&self.first.origin) {
            if !LIVE_KEYS.contains(&key.as_str()) {
                warn!("`{key}` has changed, and takes effect at the next start");
            }
        }
        self.latest.send_replace(config);
        Ok(())
    }
}

fn apply(node: &mut Node, config: &Config) -> anyhow::Result<()> {
    let allowed = config.dataplane.allowed_destinations.clone();
    let before = node.board().plane().allow_destinations(allowed);
    declared::apply(node, config)
        .inspect_err(|_| _ = node.board().plane().allow_destinations(before))?;
    let rules = node.exchange.rules();
    *rules =
        Rules { host: rules.host.clone(), homes: rules.homes.clone(), ..config.sip.rules.clone() };
    Ok(())
}
