//! SIGHUP: reading the configuration again, while calls run.

pub mod undone;

use std::sync::Arc;

use anyhow::ensure;
use floorcast_core::directory::Draft;
use floorcast_core::exchange::Rules;
use tokio::sync::watch;
use tracing::{error, info, warn};

use crate::config::{Arguments, Config};
use crate::declared;
use crate::editing::{Source, apart, dispose};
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
            let keeps_directory =
                |node: &mut Node| node.exchange.rules().homes.of_directory().is_none();
            let keeps_directory = engine.consult(keeps_directory).await?;
            let files = (self.latest.borrow().clone(), config.clone());
            let (before, file) = files.clone();
            let change = move |draft: &mut Draft| {
                if !keeps_directory {
                    return Ok(Vec::new());
                }
                let undone = undone::of_directory(draft, &before.declared, &file.declared);
                declared::apply_directory(draft, &file).map(|()| undone)
            };
            let ((before, file), (tell, told)) = (files, std::sync::mpsc::channel());
            let along = move |node: &mut Node| {
                _ = tell.send(undone::of_calls(node, &before.declared, &file.declared));
                apply(node, &file)
            };
            let of_directory = match engine.revise(Source::File, change, along).await? {
                Ok(undone) => undone,
                Err(refusal) => return Err(apart(move || refusal.blame(&config)).await?),
            };
            undone::log(&told.try_iter().flatten().chain(of_directory).collect::<Vec<_>>());
        }
        let (first, latest) = (self.first.clone(), config.clone());
        for key in apart(move || latest.origin.keys_changed_since(&first.origin)).await? {
            if !LIVE_KEYS.contains(&key.as_str()) {
                warn!("`{key}` has changed, and takes effect at the next start");
            }
        }
        dispose(Box::new(self.latest.send_replace(config)));
        Ok(())
    }
}

fn apply(node: &mut Node, config: &Config) -> Result<(), declared::Refusal> {
    let allowed = config.dataplane.allowed_destinations.clone();
    let before = node.board().plane().allow_destinations(allowed);
    declared::apply_calls(node, config)
        .inspect_err(|_| _ = node.board().plane().allow_destinations(before))?;
    let rules = node.exchange.rules();
    *rules =
        Rules { host: rules.host.clone(), homes: rules.homes.clone(), ..config.sip.rules.clone() };
    Ok(())
}
