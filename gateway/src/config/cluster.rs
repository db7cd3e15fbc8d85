//! The settings of a node in a cluster.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use floorcast_cluster::{Access, Etcd};
use floorcast_dataplane::MediaAddress;
use serde::Deserialize;

use super::first_filled;

/// Each field is both a flag and a key of the file.
#[derive(Debug, Clone, Default, PartialEq, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Cluster")]
pub(super) struct ClusterOptions {
    /// The client URL of an etcd member; may be repeated. [default: no cluster]
    #[arg(long, value_name = "URL")]
    cluster_etcd: Vec<String>,
    /// A media address that moves between the nodes; may be repeated. Each node lists them all.
    #[arg(long, value_name = "IP")]
    cluster_post: Vec<MediaAddress>,
    /// This node's own address, at which the others reach it by UDP.
    #[arg(long, value_name = "ADDR")]
    cluster_listen: Option<SocketAddr>,
    /// The interface to put a post on. [default: that of cluster_listen]
    #[arg(long, value_name = "NAME")]
    cluster_interface: Option<String>,
    /// What the cluster's keys in etcd begin with. [default: floorcast]
    #[arg(long, value_name = "TEXT")]
    cluster_prefix: Option<String>,
    /// A PEM file with the authorities of etcd's certificates.
    #[arg(long, value_name = "FILE")]
    pub cluster_etcd_ca: Option<PathBuf>,
    /// A PEM file with the certificate chain to show to etcd.
    #[arg(long, value_name = "FILE")]
    pub cluster_etcd_cert: Option<PathBuf>,
    /// A PEM file with its private key.
    #[arg(long, value_name = "FILE")]
    pub cluster_etcd_key: Option<PathBuf>,
    /// An etcd user.
    #[arg(long, value_name = "NAME")]
    cluster_etcd_user: Option<String>,
    /// A file with its password.
    #[arg(long, value_name = "FILE")]
    pub cluster_etcd_password_file: Option<PathBuf>,
}

#[derive(Debug, Clone)]
pub struct Cluster {
    pub etcd: Etcd,
    pub posts: Vec<MediaAddress>,
    pub listen: SocketAddr,
    pub interface: Option<String>,
}

impl Cluster {
    pub(super) fn merge(
        flags: ClusterOptions,
        file: ClusterOptions,
    ) -> anyhow::Result<Option<Self>> {
        if [&flags, &file].into_iter().all(|own| *own == ClusterOptions::default()) {
            return Ok(None);
        }
        let endpoints = first_filled([flags.cluster_etcd, file.cluster_etcd]);
        let posts = first_filled([flags.cluster_post, file.cluster_post]);
        let listen = flags.cluster_listen.or(file.cluster_listen);
        let Some(listen) = listen.filter(|_| !endpoints.is_empty() && !posts.is_empty()) else {
            bail!("a cluster needs cluster_etcd, cluster_post and cluster_listen");
        };
        let is_own = |ip: IpAddr| !ip.is_unspecified() && posts.iter().all(|post| post.local != ip);
        ensure!(
            is_own(listen.ip()) && listen.port() != 0,
            "cluster_listen: it names this node, so it needs a port, and an address that is not a post"
        );
        let authorities = flags.cluster_etcd_ca.or(file.cluster_etcd_ca);
        for url in &endpoints {
            match url.split_once("://") {
                Some(("https", _)) => ensure!(authorities.is_some(), "{url} needs cluster_etcd_ca"),
                Some(("http", _)) => {
                    ensure!(authorities.is_none(), "cluster_etcd_ca is set, and {url} is not https")
                }
                _ => bail!("cluster_etcd: expected a URL such as https://192.0.2.5:2379"),
            }
        }
        let cert = flags.cluster_etcd_cert.or(file.cluster_etcd_cert);
        let key = flags.cluster_etcd_key.or(file.cluster_etcd_key);
        ensure!(
            cert.is_some() == key.is_some(),
            "cluster_etcd_cert and cluster_etcd_key go together"
        );
        let user = flags.cluster_etcd_user.or(file.cluster_etcd_user);
        let password = flags.cluster_etcd_password_file.or(file.cluster_etcd_password_file);
        let password = password
            .map(|path| floorcast_file::secret::password(&path).map_err(anyhow::Error::msg))
            .transpose()
            .context("cluster_etcd_password_file")?;
        ensure!(
            user.is_some() == password.is_some(),
            "cluster_etcd_user and cluster_etcd_password_file go together"
        );
        let login = user.zip(password.map(Into::into));
        let access = Access { endpoints, authorities, identity: cert.zip(key), login };
        let prefix = flags.cluster_prefix.or(file.cluster_prefix).unwrap_or("floorcast".into());
        let etcd = Etcd::new(access, &prefix).map_err(|why| anyhow!("etcd: {why}"))?;
        let interface = flags.cluster_interface.or(file.cluster_interface);
        Ok(Some(Self { etcd, posts, listen, interface }))
    }

    /// The posts, by the addresses that others know them by.
    pub fn names(&self) -> BTreeSet<IpAddr> {
        self.posts.iter().map(|post| post.advertised).collect()
    }
}
