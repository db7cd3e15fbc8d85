//! The daemon as a node of a cluster: standing by, and holding a post.

mod berth;
mod directory;
mod post;
mod records;

use std::net::IpAddr;
use std::time::Duration;

use anyhow::Context;
use floorcast_cluster::{Tenure, Warden};

pub use self::berth::Berth;
pub use self::directory::follow_directory;
pub use self::post::Post;
pub use self::records::{gather, share};
use crate::config::{Arguments, Config};
use crate::text;

const LOOK_EVERY: Duration = Duration::from_millis(10);

#[derive(Debug, clap::Args)]
pub struct EvictArguments {
    /// The post's address.
    post: IpAddr,
    #[command(flatten)]
    settings: Arguments,
}

/// Waits until this node holds a post. `on_standby` is called once it is known that the node does
/// not hold the one that it may have had before.
pub async fn await_tenure(warden: &Warden, on_standby: impl FnOnce()) -> Tenure {
    let mut on_standby = Some(on_standby);
    loop {
        let standing = warden.standing();
        let is_named = standing.posts.values().any(|lease| lease.holder == Some(standing.node));
        match standing.tenure {
            Some(tenure) if standing.active => return tenure,
            _ if is_named || standing.posts.is_empty() => {}
            _ => on_standby.take().into_iter().for_each(|work| work()),
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// Waits until another node is known to have the post; for ever if there is none.
pub async fn await_end(held: Option<(&Warden, Tenure)>) {
    let Some((warden, tenure)) = held else { return std::future::pending().await };
    while warden.tenure() == Some(tenure) {
        tokio::time::sleep(LOOK_EVERY * 10).await;
    }
}

pub fn evict(EvictArguments { post, settings }: EvictArguments) -> anyhow::Result<()> {
    let cluster = Config::load(settings)?.cluster.context("the settings name no cluster")?;
    text::print(match floorcast_cluster::evict(&cluster.etcd, post)? {
        Some(holder) => format!("{post} was {holder}'s, and is free for any node"),
        None => format!("{post} is free already"),
    })
}
