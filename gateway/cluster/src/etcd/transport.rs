//! Reaching etcd: its members in turn, TLS, and the token that a password is exchanged for.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use floorcast_core::value::Secret;
use serde_json::{Value, json};
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Body};

use crate::{Error, lock};

/// Checking a password is slow by design.
const LOGIN: Duration = Duration::from_secs(5);
const CONNECT: Duration = Duration::from_millis(500);

/// How to reach etcd.
#[derive(Debug, Clone, Default)]
pub struct Access {
    /// The client URL of each member.
    pub endpoints: Vec<String>,
    /// A PEM file with the authorities of the members' certificates.
    pub authorities: Option<PathBuf>,
    /// PEM files with this node's certificate chain and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// An etcd user and its password.
    pub login: Option<(String, Secret)>,
}

pub struct Transport {
    access: Access,
    agent: Agent,
    /// Which member to ask; it moves on after a failure.
    turn: AtomicUsize,
    token: Mutex<Option<String>>,
}

fn certificates(path: &Path) -> Result<Vec<Certificate<'static>>, Error> {
    let certificate = |item| if let PemItem::Certificate(own) = item { Some(own) } else { None };
    let pem = floorcast_file::secret::pem(path).map_err(Error)?;
    let found: Vec<_> = parse_pem(pem.as_bytes()).flatten().filter_map(certificate).collect();
    let none = || Error(format!("{} has no PEM certificate", path.display()));
    (!found.is_empty()).then_some(found).ok_or_else(none)
}

fn identity((chain, key): &(PathBuf, PathBuf)) -> Result<ClientCert, Error> {
    let none = |_| Error(format!("{} has no PEM private key", key.display()));
    let pem = floorcast_file::secret::pem_key(key).map_err(Error)?;
    let key = PrivateKey::from_pem(pem.as_bytes()).map_err(none)?;
    Ok(ClientCert::new_with_certs(&certificates(chain)?, key))
}

impl Transport {
    pub fn new(access: Access) -> Result<Self, Error> {
        let authorities = access.authorities.as_deref().map(certificates).transpose()?;
        #[expect(
            deprecated,
            reason = "the other provider is a large C library, for post-quantum keys"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::new_with_certs(&authorities.unwrap_or_default()))
            .client_cert(access.identity.as_ref().map(identity).transpose()?);
        let config = Agent::config_builder().proxy(None).max_redirects(0).tls_config(tls.build());
        let agent =
            config.http_status_as_error(false).timeout_connect(Some(CONNECT)).build().into();
        Ok(Self { access, agent, turn: AtomicUsize::new(0), token: Mutex::new(None) })
    }

    pub fn call(&self, method: &str, request: &Value, patience: Duration) -> Result<Value, Error> {
        parse(self.open(method, request, patience)?)
    }

    /// The body of a good answer, which must all be read within `patience`. Each member is tried.
    pub fn open(&self, method: &str, request: &Value, patience: Duration) -> Result<Body, Error> {
        let ask = || self.ask_member(method, request, patience);
        (1..self.access.endpoints.len()).fold(ask(), |outcome, _| outcome.or_else(|_| ask()))
    }

    fn ask_member(&self, method: &str, request: &Value, patience: Duration) -> Result<Body, Error> {
        let held = lock(&self.token).clone();
        match (self.post(method, request, held.as_deref(), patience), &self.access.login) {
            // A token lapses, and a member that restarts forgets it.
            (Err((true, _)), Some((name, password))) => {
                let login = json!({"name": name, "password": password.reveal()});
                let answer = self.post("auth/authenticate", &login, None, LOGIN);
                let token =
                    parse(answer.map_err(|(_, why)| why)?)?["token"].as_str().map(str::to_owned);
                lock(&self.token).clone_from(&token);
                self.post(method, request, token.as_deref(), patience)
            }
            (outcome, _) => outcome,
        }
        .map_err(|(_, why)| why)
    }

    /// An error comes with whether etcd refused the request, and so did not carry it out.
    fn post(
        &self,
        method: &str,
        request: &Value,
        token: Option<&str>,
        patience: Duration,
    ) -> Result<Body, (bool, Error)> {
        let (turn, endpoints) = (self.turn.load(Ordering::Relaxed), &self.access.endpoints);
        let endpoint =
            endpoints.iter().cycle().nth(turn).map_or("", |own| own.trim_end_matches('/'));
        let failed = |is_refusal: bool, why: &dyn std::fmt::Display| {
            if !is_refusal {
                self.turn.store((turn + 1) % endpoints.len().max(1), Ordering::Relaxed);
            }
            (is_refusal, Error(format!("etcd at {endpoint}: {why}")))
        };
        let mut post = self.agent.post(format!("{endpoint}/v3/{method}"));
        if let Some(token) = token {
            post = post.header("Authorization", token);
        }
        let post = post.config().timeout_global(Some(patience)).build();
        let (head, mut body) =
            post.send(request.to_string()).map_err(|why| failed(false, &why))?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let text = body.read_to_string().unwrap_or_default();
        let said: Value = serde_json::from_str(&text).unwrap_or_default();
        let why = said["message"].as_str().unwrap_or(text.trim());
        Err(failed(head.status.is_client_error(), &format_args!("{why} ({})", head.status)))
    }
}

fn parse(body: Body) -> Result<Value, Error> {
    let reader = std::io::BufReader::new(body.into_reader());
    serde_json::from_reader(reader).map_err(|why| Error(format!("etcd's answer is broken: {why}")))
}
