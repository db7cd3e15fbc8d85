//! A gateway's HTTP API.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use serde_json::Value;
use ureq::http::{Request, Response};
use ureq::{Agent, Body};

use crate::text;

/// The flags that say how to reach a gateway's API.
#[derive(Debug, clap::Args)]
pub struct Access {
    /// The gateway's API.
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:7380")]
    api: String,
    /// A file with the API's token.
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Access {
    /// The API that they name.
    pub fn connect(&self) -> anyhow::Result<Api> {
        Api::with_token_file(&self.api, self.token_file.as_deref())
    }
}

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
        let text = response.body_mut().read_to_string()?;
        let body = serde_json::from_str(&text).unwrap_or(Value::String(text));
        Ok(Self { status: response.status().as_u16(), body })
    }

    /// The body of a good answer, or the gateway's complaint.
    pub fn ok(self) -> anyhow::Result<Value> {
        if self.status >= 300 {
            bail!(
                "the gateway refused ({}): {}",
                self.status,
                self.body["detail"].as_str().unwrap_or("no reason given")
            );
        }
        Ok(self.body)
    }
}

impl Api {
    /// `base` is `http://HOST:PORT`, or just `HOST:PORT`.
    pub fn new(base: &str, token: Option<String>) -> Self {
        let patience = Some(Duration::from_secs(30));
        let config =
            Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let agent = config.timeout_connect(patience).timeout_recv_response(patience).build().into();
        let scheme = if base.contains("://") { "" } else { "http://" };
        Self { agent, base: format!("{scheme}{}", base.trim_end_matches('/')), token }
    }

    /// Like [`Self::new`], with the token read from a file.
    pub fn with_token_file(base: &str, path: Option<&Path>) -> anyhow::Result<Self> {
        Ok(Self::new(base, path.map(text::read).transpose()?.map(|token| token.trim().to_owned())))
    }

    /// Makes a request. A node of a cluster may send it on to another, token and all.
    pub fn send(&self, method: &str, path: &str, body: &str) -> anyhow::Result<Reply> {
        let response = self.open(method, path, body)?;
        let location = response.headers().get("Location").and_then(|own| own.to_str().ok());
        let is_as_safe =
            |base: &&str| base.starts_with("https:") || !self.base.starts_with("https:");
        match location.and_then(|own| own.strip_suffix(path)).filter(is_as_safe) {
            Some(base) if response.status() == 307 => {
                Self { base: base.into(), ..self.clone() }.send_here(method, path, body)
            }
            _ => Reply::read(response),
        }
    }

    /// Makes a request of this very node.
    pub fn send_here(&self, method: &str, path: &str, body: &str) -> anyhow::Result<Reply> {
        Reply::read(self.open(method, path, body)?)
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
        let lines = BufReader::new(self.open("GET", path, "")?.into_body().into_reader()).lines();
        Ok(lines
            .map_while(Result::ok)
            .filter_map(|line| serde_json::from_str(line.strip_prefix("data:")?).ok()))
    }

    fn open(&self, method: &str, path: &str, body: &str) -> anyhow::Result<Response<Body>> {
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.base));
        if let Some(token) = &self.token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        let request = request.header("Content-Type", "application/json");
        let response = if matches!(method, "GET" | "DELETE") {
            self.agent.run(request.body(())?)
        } else {
            self.agent.run(request.body(body)?)
        };
        response.with_context(|| {
            format!("no answer from {}; is `floorcast run` running there?", self.base)
        })
    }
}
