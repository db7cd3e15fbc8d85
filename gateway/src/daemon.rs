//! `floorcast run`: starting up, serving, and shutting down.

use std::fs::{DirBuilder, File, TryLockError};
use std::net::TcpListener;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use crate::config::Config;
use crate::engine::{Bell, Engine};
use crate::{api, startup, telemetry};

pub fn run(config: Config) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(config))
}

async fn serve(config: Config) -> anyhow::Result<()> {
    // First, so that a signal during start-up still leads to a clean stop.
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hang_up = signal(SignalKind::hangup())?;
    let metrics = telemetry::start()?;
    let _lock = config.state_dir.as_deref().map(lock).transpose()?;
    let listen = config.api_listen;
    let listener = TcpListener::bind(listen)
        .with_context(|| format!("api_listen: cannot listen on {listen}"))?;
    // Each set of ports takes five descriptors.
    _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));

    let bell = Bell::new()?;
    let (engine, thread, ended) = Engine::start(startup::assemble(&config, &bell)?, bell)?;

    listener.set_nonblocking(true)?;
    info!("API listening on http://{}", listener.local_addr()?);
    let router = api::router(engine.clone(), metrics, config.api_token);
    let api = api::serve(tokio::net::TcpListener::from_std(listener)?, router);
    tokio::spawn(async move {
        while hang_up.recv().await.is_some() {
            warn!("SIGHUP is ignored: the configuration is read only at start-up");
        }
    });
    let was_asked = tokio::select! {
        _ = terminate.recv() => true,
        _ = interrupt.recv() => true,
        _ = ended => false,
        () = api => false,
    };
    engine.stop();
    if thread.join().is_err() || !was_asked {
        bail!("stopped after an internal failure; the lines above say which");
    }
    info!("stopped");
    Ok(())
}

/// Takes a state directory for this process, until the file is dropped.
pub fn lock(dir: &Path) -> anyhow::Result<File> {
    let opened =
        DirBuilder::new().recursive(true).mode(0o700).create(dir).and_then(|()| File::open(dir));
    let file = opened.with_context(|| format!("state_dir: cannot use {}", dir.display()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("state_dir: a daemon is running with {}", dir.display())
        }
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("state_dir: cannot lock {}", dir.display()))
        }
    }
}
