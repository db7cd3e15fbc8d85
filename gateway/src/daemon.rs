//! `floorcast run`: starting up, serving, and shutting down.

use std::net::TcpListener;
use std::sync::Arc;

use anyhow::{Context, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing::info;

use crate::config::{Arguments, Config};
use crate::engine::{Bell, Engine};
use crate::node::Node;
use crate::reload::Reloader;
use crate::{api, startup, state, telemetry};

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(arguments))
}

async fn serve(arguments: Arguments) -> anyhow::Result<()> {
    // First, so that a signal during start-up still leads to a clean stop.
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;
    let config = Arc::new(Config::load(arguments.clone())?);
    let metrics = telemetry::start()?;
    let _lock = config.state_dir.as_deref().map(state::lock).transpose()?;
    let listen = config.api_listen;
    let listener = TcpListener::bind(listen)
        .with_context(|| format!("api_listen: cannot listen on {listen}"))?;
    // Each set of ports takes five descriptors.
    _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));

    let (latest, live) = watch::channel(config.clone());
    let reloader = Reloader { arguments, first: config.clone(), latest };
    let bell = Bell::new()?;
    let (engine, thread, ended) = Engine::start(startup::assemble(&config, &live, &bell)?, bell)?;

    listener.set_nonblocking(true)?;
    info!("API listening on http://{}", listener.local_addr()?);
    let router = api::router(engine.clone(), metrics, live);
    let reloads = async {
        while hang_up.recv().await.is_some() {
            reloader.reload(Some(&engine)).await;
        }
    };
    let was_asked = tokio::select! {
        _ = terminate.recv() => true,
        _ = interrupt.recv() => true,
        _ = ended => false,
        () = reloads => false,
        () = api::serve(tokio::net::TcpListener::from_std(listener)?, router) => false,
    };
    engine.stop();
    let Some(node) = thread.join().ok().filter(|_| was_asked) else {
        bail!("stopped after an internal failure; the lines above say which");
    };
    leave(node, &config)
}

/// Calls are left to the kernel, for the next daemon to take up.
fn leave(mut node: Node, config: &Config) -> anyhow::Result<()> {
    let (calls, is_pinned) = (node.board().call_count(), node.board().plane().is_pinned());
    drop(node);
    match config.dataplane.pinning.as_ref().filter(|_| is_pinned) {
        Some(_) if calls > 0 => {
            info!("stopped; the kernel goes on with {calls} call(s) until `floorcast detach`");
            return Ok(());
        }
        Some(own) => _ = floorcast_dataplane::detach(&own.pin_dir, Some(&own.state_dir))?,
        None => {}
    }
    info!("stopped");
    Ok(())
}
