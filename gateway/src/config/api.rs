//! The `api_` settings.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use floorcast_core::Error;
use floorcast_core::value::{Bounded, Secret};
use floorcast_sip::stack::Tls;
use serde::Deserialize;

use super::{API_PORT, LOOPBACK, Origin};

#[derive(Debug, Clone, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ApiOptions {
    /// Where the HTTP API listens. [default: 127.0.0.1:7380]
    #[arg(long, value_name = "ADDR")]
    api_listen: Option<SocketAddr>,
    /// A file with the administrator's bearer token. Needed off loopback.
    #[arg(long, value_name = "FILE")]
    pub api_token_file: Option<PathBuf>,
    /// A file with a second token, which can read everything and change nothing.
    #[arg(long, value_name = "FILE")]
    pub api_read_token_file: Option<PathBuf>,
    /// A PEM certificate chain. With it the API serves HTTPS only.
    #[arg(long, value_name = "FILE")]
    pub api_tls_cert: Option<PathBuf>,
    /// That certificate's key, in PEM.
    #[arg(long, value_name = "FILE")]
    pub api_tls_key: Option<PathBuf>,
    /// The most requests a second with each token. [default: 100000]
    #[arg(long, value_name = "N")]
    api_max_rate: Option<Bounded<1, 10_000_000>>,
}

#[derive(Debug)]
pub struct Api {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
    pub read_token: Option<Secret>,
    pub tls: Tls,
    pub max_rate: u32,
}

impl Api {
    pub(super) fn merge(
        flags: ApiOptions,
        file: ApiOptions,
        origin: &Origin,
    ) -> anyhow::Result<Self> {
        let token = |key: &'static str, flag: Option<PathBuf>, in_file: Option<PathBuf>| match flag
        {
            Some(path) => {
                read_token(&path).map(Some).context(format!("--{}", key.replace('_', "-")))
            }
            None => (in_file.as_deref().map(read_token).transpose())
                .map_err(|why| origin.blame(&[], &Error::invalid(key, format!("{why:#}")))),
        };
        let tls = match (
            flags.api_tls_cert.or(file.api_tls_cert),
            flags.api_tls_key.or(file.api_tls_key),
        ) {
            (Some(chain), Some(key)) => Tls::load(Some((&chain, &key)), None)
                .map_err(|why| anyhow!("api_tls_cert: {why}"))?,
            (None, None) => Tls::default(),
            _ => bail!("api_tls_cert and api_tls_key go together; set both or neither"),
        };
        let api = Self {
            listen: flags.api_listen.or(file.api_listen).unwrap_or((LOOPBACK, API_PORT).into()),
            token: token("api_token_file", flags.api_token_file, file.api_token_file)?,
            read_token: token(
                "api_read_token_file",
                flags.api_read_token_file,
                file.api_read_token_file,
            )?,
            tls,
            max_rate: flags.api_max_rate.or(file.api_max_rate).map_or(100_000, Bounded::get),
        };
        api.check().map(|()| api)
    }

    fn check(&self) -> anyhow::Result<()> {
        let Self { listen, token, read_token, .. } = self;
        ensure!(
            listen.ip().is_loopback() || token.is_some(),
            "api_listen: {listen} is not loopback, so the API needs a token; put one in a file and set api_token_file"
        );
        ensure!(
            read_token.is_none() || (token.is_some() && token != read_token),
            "api_read_token_file: it needs an api_token_file with another token"
        );
        Ok(())
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls.acceptor().is_some() { "https" } else { "http" }
    }
}

fn read_token(path: &Path) -> anyhow::Result<Secret> {
    let token = floorcast_file::secret::token(path).map_err(anyhow::Error::msg)?;
    ensure!(
        token.len() >= 16,
        "{} must hold one word of at least 16 ASCII characters, and its token has {}; make one with `openssl rand -hex 32`",
        path.display(),
        token.len()
    );
    Ok(token.into())
}
