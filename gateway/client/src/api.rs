//! A gateway's HTTP API.

use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use floorcast_file::secret;
use serde_json::Value;
use ureq::http::{Request, Response, Uri};
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, AsSendBody, Body};

/// Where Debian keeps the authorities that the host trusts.
const HOST_AUTHORITIES: &str = "/etc/ssl/certs/ca-certificates.crt";
/// For an import or an export. An import goes on even if nobody waits for its answer.
const BULK_PATIENCE: Duration = Duration::from_secs(600);
/// Room for the largest group.
const LARGEST_ANSWER: u64 = 256 << 20;

/// The flags that say how to reach a gateway's API.
#[derive(Debug, clap::Args)]
pub struct Access {
    /// The gateway's API.
    #[arg(
        long,
        value_name = "URL",
        env = "FLOORCAST_API",
        default_value = "http://127.0.0.1:7380"
    )]
    api: String,
    /// A file with the API's token.
    #[arg(long, value_name = "FILE", env = "FLOORCAST_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// For https: a PEM file with the authorities to trust. [default: the host's]
    #[arg(long, value_name = "FILE", env = "FLOORCAST_CA_FILE")]
    ca_file: Option<PathBuf>,
}

impl Access {
    /// The API that they name.
    pub fn connect(&self) -> anyhow::Result<Api> {
        Api::with_files(&self.api, self.token_file.as_deref(), self.ca_file.as_deref())
    }
}

/// The gateway answered, and did not do what was asked.
#[derive(Debug, thiserror::Error)]
#[error("the gateway refused ({status}): {detail}")]
pub struct Refusal {
    /// The HTTP status.
    pub status: u16,
    /// What it gave as the reason.
    pub detail: String,
}

/// The gateway at this URL did not answer, or broke off.
#[derive(Debug, thiserror::Error)]
#[error("no answer from {0}; is `floorcast run` running there?")]
pub struct Unreachable(String);

/// A connection to a gateway's API.
#[derive(Debug, Clone)]
pub struct Api {
    agent: Agent,
    base: String,
    token: Option<String>,
}

/// An answer, good or bad.
#[derive(Debug)]
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// The body: JSON, or else a string.
    pub body: Value,
}

impl Reply {
    fn read(mut response: Response<Body>) -> anyhow::Result<Self> {
        let text = response.body_mut().with_config().limit(LARGEST_ANSWER).read_to_string()?;
        let body = serde_json::from_str(&text).unwrap_or(Value::String(text));
        Ok(Self { status: response.status().as_u16(), body })
    }

    /// The body of a good answer, or the gateway's complaint.
    pub fn ok(self) -> anyhow::Result<Value> {
        if self.status >= 300 {
            let detail = self.body["detail"].as_str().unwrap_or("no reason given").into();
            return Err(Refusal { status: self.status, detail }.into());
        }
        Ok(self.body)
    }
}

impl Api {
    /// `base` is `http://HOST:PORT`, or just `HOST:PORT`.
    pub fn new(base: &str, token: Option<String>) -> Self {
        Self::trusting(base, token, &[])
    }

    fn trusting(base: &str, token: Option<String>, authorities: &[Certificate<'static>]) -> Self {
        #[expect(deprecated, reason = "the other provider is a large C library")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::new_with_certs(authorities));
        let patience = Some(Duration::from_secs(30));
        let config =
            Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let config = config.tls_config(tls.build());
        let agent = config.timeout_connect(patience).timeout_recv_response(patience).build().into();
        let scheme = if base.contains("://") { "" } else { "http://" };
        Self { agent, base: format!("{scheme}{}", base.trim_end_matches('/')), token }
    }

    /// Like [`Self::new`], with the token read from a file.
    pub fn with_token_file(base: &str, path: Option<&Path>) -> anyhow::Result<Self> {
        Self::with_files(base, path, None)
    }

    fn with_files(base: &str, token: Option<&Path>, ca: Option<&Path>) -> anyhow::Result<Self> {
        let token = token.map(secret::token).transpose().map_err(anyhow::Error::msg)?;
        let is_secure = base.starts_with("https://");
        // Whoever names an authority does not mean to send the token in the clear.
        ensure!(is_secure || ca.is_none(), "--ca-file is given, and {base} is not https");
        let ca = is_secure.then(|| ca.unwrap_or(HOST_AUTHORITIES.as_ref()));
        let authorities = ca.map(certificates).transpose().context("--ca-file")?;
        Ok(Self::trusting(base, token, &authorities.unwrap_or_default()))
    }

    /// Makes a request. A node of a cluster may send it on to another, token and all.
    pub fn send(&self, method: &str, path: &str, body: &str) -> anyhow::Result<Reply> {
        Reply::read(self.open_anywhere(method, path, body.as_bytes())?)
    }

    /// The same with any body. It also returns the text of the answer's `Warning` headers.
    pub fn send_bytes(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
    ) -> anyhow::Result<(Reply, Option<String>)> {
        let response = self.open_anywhere(method, path, body)?;
        let headers = response.headers().get_all("Warning").iter();
        let texts: Vec<_> =
            headers.filter_map(|own| own.to_str().ok()?.split('"').nth(1)).collect();
        let warning = (!texts.is_empty()).then(|| texts.join("; also, "));
        Ok((Reply::read(response)?, warning))
    }

    /// Makes a request that must succeed, and gives the answer's bytes as they come.
    pub fn stream(
        &self,
        method: &str,
        path: &str,
        body: &str,
    ) -> anyhow::Result<impl Read + use<>> {
        let response = self.open_anywhere(method, path, body.as_bytes())?;
        if response.status().is_success() {
            return Ok(response.into_body().into_reader());
        }
        Reply::read(response)?.ok()?;
        Err(self.unreachable().into())
    }

    pub(crate) fn is_on_loopback(&self) -> bool {
        let uri = self.base.parse::<Uri>().unwrap_or_default();
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }

    /// The error for a gateway that has gone away.
    pub fn unreachable(&self) -> Unreachable {
        Unreachable(self.base.clone())
    }

    fn open_anywhere(
        &self,
        method: &str,
        path: &str,
        body: &[u8],
    ) -> anyhow::Result<Response<Body>> {
        let response = self.open(method, path, body)?;
        let location = response.headers().get("Location").and_then(|own| own.to_str().ok());
        let is_as_safe =
            |base: &&str| base.starts_with("https:") || !self.base.starts_with("https:");
        match location.and_then(|own| own.strip_suffix(path)).filter(is_as_safe) {
            Some(base) if response.status() == 307 => {
                Self { base: base.into(), ..self.clone() }.open(method, path, body)
            }
            _ => Ok(response),
        }
    }

    /// Makes a request of this very node.
    pub fn send_here(&self, method: &str, path: &str, body: &str) -> anyhow::Result<Reply> {
        Reply::read(self.open(method, path, body.as_bytes())?)
    }

    /// A `GET` that must succeed.
    pub fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.send("GET", path, "")?.ok()
    }

    /// A `PUT` that must succeed.
    pub fn put(&self, path: &str, body: &Value) -> anyhow::Result<Value> {
        self.send("PUT", path, &body.to_string())?.ok()
    }

    /// Follows an event stream until the gateway ends it.
    pub fn events(&self, path: &str) -> anyhow::Result<impl Iterator<Item = Value> + Send + use<>> {
        let lines = BufReader::new(self.open("GET", path, b"")?.into_body().into_reader()).lines();
        Ok(lines
            .map_while(Result::ok)
            .filter_map(|line| serde_json::from_str(line.strip_prefix("data:")?).ok()))
    }

    fn open(&self, method: &str, path: &str, body: &[u8]) -> anyhow::Result<Response<Body>> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        if let Some(token) = &self.token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        let request = request.header("Content-Type", "application/json");
        let is_bulk = path.starts_with("/v1/import") || path.starts_with("/v1/export");
        let response = if matches!(method, "GET" | "HEAD" | "DELETE") {
            self.run(request.body(())?, is_bulk)
        } else {
            self.run(request.body(body)?, is_bulk)
        };
        response.with_context(|| self.unreachable())
    }

    fn run(
        &self,
        request: Request<impl AsSendBody>,
        is_bulk: bool,
    ) -> Result<Response<Body>, ureq::Error> {
        if !is_bulk {
            return self.agent.run(request);
        }
        let patient =
            self.agent.configure_request(request).timeout_recv_response(Some(BULK_PATIENCE));
        self.agent.run(patient.build())
    }
}

fn certificates(path: &Path) -> anyhow::Result<Vec<Certificate<'static>>> {
    let certificate = |item| if let PemItem::Certificate(own) = item { Some(own) } else { None };
    let pem = secret::pem(path).map_err(anyhow::Error::msg)?;
    let found: Vec<_> = parse_pem(pem.as_bytes()).flatten().filter_map(certificate).collect();
    ensure!(!found.is_empty(), "{} has no PEM certificate", path.display());
    Ok(found)
}
