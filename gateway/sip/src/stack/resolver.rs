//! Looking names up, and keeping the answers.
//!
//! Each look-up is a task of its own, so a slow one delays only the requests that need it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use rsipstack::platform::CancellationToken;
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::{Instant, timeout_at};

use super::cache::Cache;
use super::dns::{self, Answer, BRIEFLY, Kind};

const MOST_NAMES: usize = 1024;
/// The most look-ups that are under way.
const MOST_LOOKUPS: usize = 256;
const LONGEST_TTL: Duration = Duration::from_secs(3600);
/// How long a look-up is waited for when there is something else to go by.
pub const PROMPTLY: Duration = Duration::from_millis(100);
/// How long an expired answer stands in while no name server answers (RFC 8767).
const STALE: Duration = Duration::from_secs(86_400);

type Question = (String, Kind);

#[derive(Default)]
pub struct Resolver {
    /// Each with the time at which it is to be asked for again.
    answers: RefCell<Cache<Question, (Rc<Answer>, Instant), MOST_NAMES>>,
    /// When each look-up began, and what tells of its end.
    lookups: RefCell<HashMap<Question, (Instant, CancellationToken)>>,
}

impl Resolver {
    /// Begins a look-up, unless its answer is known or on its way.
    pub fn prefetch(self: &Rc<Self>, name: &str, kind: Kind) {
        let question = question(name, kind);
        let is_fresh = self.known(&question).is_some_and(|(_, until)| Instant::now() < until);
        let mut lookups = self.lookups.borrow_mut();
        if is_fresh || lookups.contains_key(&question) || lookups.len() >= MOST_LOOKUPS {
            return;
        }
        let (resolver, done) = (self.clone(), CancellationToken::new());
        lookups.insert(question.clone(), (Instant::now(), done.clone()));
        spawn_local(async move {
            let (answer, ttl) = match look_up(&question.0, kind).await {
                Ok(answer) => {
                    let ttl = answer.ttl.min(LONGEST_TTL);
                    (Rc::new(answer), ttl)
                }
                Err(error) => {
                    tracing::debug!("cannot look up {kind:?} of {}: {error}", question.0);
                    (resolver.known(&question).map(|(stale, _)| stale).unwrap_or_default(), BRIEFLY)
                }
            };
            resolver.lookups.borrow_mut().remove(&question);
            resolver.answers.borrow_mut().insert(question, (answer, Instant::now() + ttl), STALE);
            done.cancel();
        });
    }

    /// The answer to what was last given to [`Self::prefetch`]. It is empty if none can be had.
    pub async fn answer(&self, name: &str, kind: Kind) -> Rc<Answer> {
        let question = question(name, kind);
        let lookup = self.lookups.borrow().get(&question).cloned();
        match lookup {
            // If it is late, the expired answer is used.
            Some((since, done)) if self.known(&question).is_some() => {
                _ = timeout_at(since + PROMPTLY, done.cancelled()).await;
            }
            Some((_, done)) => done.cancelled().await,
            None => {}
        }
        self.known(&question).map(|(answer, _)| answer).unwrap_or_default()
    }

    fn known(&self, question: &Question) -> Option<(Rc<Answer>, Instant)> {
        self.answers.borrow().get(question).cloned()
    }
}

fn question(name: &str, kind: Kind) -> Question {
    (name.trim_end_matches('.').to_ascii_lowercase(), kind)
}

/// `/etc/hosts`, then the name servers, and then whatever else the C library knows of, such as a
/// search list. Only the name servers give a TTL.
async fn look_up(name: &str, kind: Kind) -> io::Result<Answer> {
    let of_kind = |mut addresses: Vec<IpAddr>| {
        addresses.retain(|own| kind == if own.is_ipv4() { Kind::A } else { Kind::Aaaa });
        Answer { addresses, servers: Vec::new(), ttl: BRIEFLY }
    };
    // A domain that is in the file is a host, and has no servers.
    let host = if kind == Kind::Srv { name.splitn(3, '.').last().unwrap_or(name) } else { name };
    let host = host.to_owned();
    let listed = spawn_blocking(move || {
        let hosts = floorcast_file::read("/etc/hosts".as_ref(), 64 * floorcast_file::MIB);
        listed_in(&String::from_utf8_lossy(&hosts.unwrap_or_default()), &host)
    });
    let listed = listed.await?;
    if !listed.is_empty() {
        return Ok(of_kind(listed));
    }
    let asked = dns::ask(name, kind).await;
    if kind == Kind::Srv || asked.as_ref().is_ok_and(|answer| !answer.addresses.is_empty()) {
        return asked;
    }
    match tokio::net::lookup_host((name, 0)).await {
        Ok(found) => Ok(of_kind(found.map(|address| address.ip()).collect())),
        Err(_) => asked,
    }
}

/// The addresses of a name in the text of a hosts file.
fn listed_in(hosts: &str, name: &str) -> Vec<IpAddr> {
    let address = |line: &str| {
        let mut words = line.split('#').next()?.split_whitespace();
        let address = words.next()?.parse().ok()?;
        words.any(|word| word.eq_ignore_ascii_case(name)).then_some(address)
    };
    hosts.lines().filter_map(address).collect()
}
