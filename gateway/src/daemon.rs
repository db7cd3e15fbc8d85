//! `floorcast run`: starting up, serving, and shutting down.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use axum::Router;
use floorcast_cluster::{Stock, Tenure, Warden};
use floorcast_dataplane::FloatingAddress;
use metrics_exporter_prometheus::PrometheusHandle;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpSocket;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tracing::{info, warn};

use crate::cluster::{self, Berth};
use crate::config::{Arguments, Cluster, Config};
use crate::engine::{Bell, Engine};
use crate::recording::Recorder;
use crate::reload::Reloader;
use crate::startup::{self, Claim};
use crate::supervisor::Supervisor;
use crate::{api, state, telemetry};

const ETCD_RETRY: Duration = Duration::from_millis(200);

struct Daemon {
    config: Arc<Config>,
    reloader: Reloader,
    metrics: PrometheusHandle,
    recorder: Recorder,
    /// What the API's connections are served by, once there is something.
    router: watch::Sender<Router>,
    listener: Option<TcpListener>,
    api_port: u16,
    warden: Option<Warden>,
    stop_signals: [Signal; 2],
    hang_up: Signal,
    supervisor: Supervisor,
}

/// Why a spell of serving calls is over.
#[derive(PartialEq)]
enum Ending {
    /// It was asked to stop, and had no calls.
    Empty,
    /// It was asked to stop, and the next daemon is to take up its calls.
    Paused,
    /// Another node has its post.
    Deposed,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut daemon, _lock) = Daemon::new(arguments)?;
        match daemon.config.cluster.clone() {
            Some(cluster) => daemon.serve_cluster(&cluster).await?,
            None => _ = daemon.serve_calls(None, || {}).await?,
        }
        daemon.recorder.flush();
        telemetry::flush();
        info!("stopped");
        Ok(())
    });
    // An import that is being prepared is not waited for.
    runtime.shutdown_background();
    outcome
}

impl Daemon {
    fn new(arguments: Arguments) -> anyhow::Result<(Self, Option<std::fs::File>)> {
        // First, so that a signal during start-up still leads to a clean stop.
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let hang_up = signal(SignalKind::hangup())?;
        crate::heap::start_trimming()?;
        let config = Arc::new(Config::load(arguments.clone())?);
        let metrics = telemetry::start(config.log)?;
        let lock = config.state_dir.as_deref().map(state::lock).transpose()?;
        let listen = config.api.listen;
        let listener =
            bind_api(listen).with_context(|| format!("api_listen: cannot listen on {listen}"))?;
        // Each set of ports takes five descriptors.
        _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        let latest = watch::Sender::new(config.clone());
        let daemon = Self {
            reloader: Reloader { arguments, first: config.clone(), latest },
            recorder: Recorder::start(&config.recording)?,
            config,
            metrics,
            router: watch::Sender::default(),
            api_port: listener.local_addr()?.port(),
            listener: Some(listener),
            warden: None,
            stop_signals,
            hang_up,
            supervisor: Supervisor::from_environment(),
        };
        Ok((daemon, lock))
    }

    /// Stands by until there is a post to take, and again whenever it is lost.
    async fn serve_cluster(&mut self, cluster: &Cluster) -> anyhow::Result<()> {
        let address_of = |post: &floorcast_dataplane::MediaAddress| {
            FloatingAddress::new(post.local, cluster.interface.as_deref(), cluster.listen.ip())
        };
        cluster.posts.iter().try_for_each(|post| address_of(post).map(drop))?;
        // A node that could not serve a post must not be counted on to.
        if let Some(dir) = &self.config.state_dir {
            floorcast_store::read(&dir.join(floorcast_store::FILE))?;
        }
        let warden = Warden::start(cluster.etcd.clone(), cluster.listen, cluster.names())
            .with_context(|| format!("cluster_listen: cannot listen on {}", cluster.listen))?;
        self.warden = Some(warden.clone());
        loop {
            self.open_api(Engine::absent()?)?;
            let config = self.config.clone();
            let claim = self.until_asked_to_stop(None, claim_post(&config, cluster, &warden)).await;
            let Some(claim) = claim else { return Ok(warden.resign()?) };
            let Tenure { post, epoch } = claim.tenure;
            info!("holding the post {post}, in epoch {epoch}");
            self.supervisor.expect_pause();
            let berth = Berth::take(address_of(&claim.address)?, warden.clone(), claim.tenure)?;
            let ending = self.serve_calls(Some(claim), || berth.announce()).await?;
            if ending == Ending::Paused {
                return Ok(());
            }
            berth.release();
            if ending == Ending::Empty {
                _ = warden.resign().inspect_err(|why| warn!("the post is not freed: {why}"));
                return Ok(());
            }
            warn!("another node has taken the post {post}");
        }
    }

    async fn serve_calls(
        &mut self,
        claim: Option<Claim>,
        on_ready: impl FnOnce(),
    ) -> anyhow::Result<Ending> {
        let (bell, held) =
            (Bell::new()?, claim.as_ref().map(|own| (own.warden.clone(), own.tenure)));
        let node = startup::assemble(&self.config, self.reloader.latest.subscribe(), claim, &bell)?;
        let news = node.post.as_ref().map(|post| post.mirror.directory_news());
        let (engine, thread, ended) = Engine::start(node, bell, self.recorder.clone())?;
        if let Some(news) = news {
            tokio::spawn(cluster::follow_directory(engine.clone(), news));
        }
        self.open_api(engine.clone())?;
        on_ready();
        let trouble = async {
            tokio::select! {
                _ = ended => None,
                () = cluster::await_end(held.as_ref().map(|(warden, own)| (warden, *own))) => Some(Ending::Deposed),
            }
        };
        let ending = self.until_asked_to_stop(Some(&engine), trouble).await;
        engine.stop();
        let (Ok(mut node), Some(mut ending)) =
            (thread.join(), ending.unwrap_or(Some(Ending::Paused)))
        else {
            bail!("stopped after an internal failure; the lines above say which");
        };
        let (calls, is_pinned) = (node.board().call_count(), node.board().plane().is_pinned());
        drop(node);
        self.recorder.finish();
        if ending == Ending::Paused && calls == 0 {
            ending = Ending::Empty;
        }
        match ending {
            _ if !is_pinned => {}
            Ending::Paused => {
                info!("the kernel goes on with {calls} call(s) until `floorcast detach`")
            }
            Ending::Empty | Ending::Deposed => unpin(&self.config),
        }
        Ok(ending)
    }

    fn open_api(&mut self, engine: Engine) -> anyhow::Result<()> {
        self.supervisor.announce(engine.clone());
        let (config, cluster) = (self.reloader.latest.subscribe(), self.warden.clone());
        let cluster = cluster.map(|warden| (warden, self.api_port));
        let router = api::router(engine, self.metrics.clone(), config, cluster);
        _ = self.router.send_replace(router.layer(axum::Extension(self.recorder.archive.clone())));
        if let Some(listener) = self.listener.take() {
            info!("API listening on {}://{}", self.config.api.scheme(), listener.local_addr()?);
            let listener = tokio::net::TcpListener::from_std(listener)?;
            tokio::spawn(api::serve(
                listener,
                self.router.subscribe(),
                self.reloader.latest.subscribe(),
            ));
        }
        Ok(())
    }

    /// Serves signals until `work` is done. Returns none if one of them asks for a stop.
    async fn until_asked_to_stop<T>(
        &mut self,
        engine: Option<&Engine>,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let ([terminate, interrupt], mut work) = (&mut self.stop_signals, std::pin::pin!(work));
        loop {
            tokio::select! {
                done = &mut work => return Some(done),
                _ = terminate.recv() => return None,
                _ = interrupt.recv() => return None,
                _ = self.hang_up.recv() => self.reloader.reload(engine).await,
            }
        }
    }
}

async fn claim_post(config: &Config, cluster: &Cluster, warden: &Warden) -> Claim {
    loop {
        let stand_by = || {
            unpin(config);
            info!("standing by");
        };
        let (tenure, etcd) = (cluster::await_tenure(warden, stand_by).await, cluster.etcd.clone());
        let address = cluster.posts.iter().find(|post| post.advertised == tenure.post);
        match (tokio::task::spawn_blocking(move || Stock::read(&etcd, tenure)).await, address) {
            (Ok(Ok(stock)), Some(&address)) => {
                return Claim { warden: warden.clone(), tenure, address, stock };
            }
            (Ok(Err(why)), _) => warn!("cannot read the records of {}: {why}", tenure.post),
            _ => {}
        }
        tokio::time::sleep(ETCD_RETRY).await;
    }
}

fn unpin(config: &Config) {
    if let Some(own) = &config.dataplane.pinning
        && let Err(why) = floorcast_dataplane::detach(&own.pin_dir, Some(&own.state_dir))
    {
        warn!("{why}");
    }
}

/// In the VRF of the address, if it is in one.
fn bind_api(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Under `ip vrf exec` it is in one already.
    if let Some(vrf) = floorcast_dataplane::vrf_of(address.ip())?
        && socket.device()?.is_none()
    {
        socket.bind_device(Some(vrf.as_bytes()))?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket.listen(128)?.into_std()?)
}
