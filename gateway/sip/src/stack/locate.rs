//! The servers that a hop leads to, in the order to try them (RFC 3263, 4).

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use tokio::task::LocalSet;
use tokio::time::{Instant, timeout_at};

use super::cache::Cache;
use super::dns::{Kind, Srv};
use super::resolver::{PROMPTLY, Resolver};
use crate::{Hop, Listener, Transport};

/// The most servers, and the most addresses, that one request is tried on.
const MOST_TARGETS: usize = 16;
/// How long a server that has failed is tried last.
const QUARANTINE: Duration = Duration::from_secs(60);
/// The longest session interval.
const LONGEST_PAUSE: Duration = Duration::from_secs(86_400);

/// One place to send a request to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Target {
    pub from: Listener,
    pub peer: SocketAddr,
}

/// What has been learnt of servers that share a name.
#[derive(Default)]
pub struct History {
    failed: Cache<Target, (), 1024>,
    /// By the hash of a Call-ID. The rest of a dialog must go where its first request went.
    chosen: Cache<u64, Target, 65_536>,
}

impl History {
    pub fn fail(&mut self, target: Target) {
        self.failed.insert(target, (), QUARANTINE);
    }

    pub fn choose(&mut self, call_id: &str, target: Target) {
        self.chosen.insert(hash(call_id), target, LONGEST_PAUSE);
    }

    pub fn reorder(&self, targets: &mut [Target], call_id: &str) {
        let chosen = self.chosen.get(&hash(call_id));
        targets.sort_by_key(|target| (self.failed.contains(target), Some(target) != chosen));
    }
}

/// Every address that a request along `hop` may be sent to from one of `listeners`. It waits for
/// the name servers, so it is not for asynchronous code.
pub fn addresses(hop: &Hop, listeners: &[Listener]) -> io::Result<Vec<SocketAddr>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let found = LocalSet::new().block_on(&runtime, targets(&Rc::default(), hop, listeners, ""));
    runtime.shutdown_background();
    Ok(found.iter().map(|target| target.peer).collect())
}

/// The order depends only on the records and on `call_id`, so it outlasts a restart (4.4).
pub async fn targets(
    resolver: &Rc<Resolver>,
    hop: &Hop,
    listeners: &[Listener],
    call_id: &str,
) -> Vec<Target> {
    let Some((host, port)) = &hop.to else { return Vec::new() };
    if let Ok(ip) = host.parse::<IpAddr>() {
        let target = Target { from: hop.from, peer: (ip, *port).into() };
        return Vec::from_iter((ip.is_ipv4() == hop.from.address.is_ipv4()).then_some(target));
    }
    let servers = match port {
        0 => servers(resolver, hop, listeners, call_id).await,
        _ => vec![(hop.from.transport, host.clone(), *port)],
    };
    let mut questions = Vec::new();
    for (transport, name, port) in servers.iter().take(MOST_TARGETS) {
        for is_ipv4 in [hop.from.address.is_ipv4(), hop.from.address.is_ipv6()] {
            let suited = (listeners.iter())
                .filter(|own| own.transport == *transport && own.address.is_ipv4() == is_ipv4);
            if let Some(&from) = suited.min_by_key(|own| own.address != hop.from.address) {
                let kind = if is_ipv4 { Kind::A } else { Kind::Aaaa };
                resolver.prefetch(name, kind);
                questions.push((from, name, kind, *port));
            }
        }
    }
    // Once there is somewhere to send to, a name that is slow is left out.
    let (mut targets, deadline) = (Vec::new(), Instant::now() + PROMPTLY);
    for (from, name, kind, port) in questions {
        let answer = resolver.answer(name, kind);
        let answer = if targets.is_empty() {
            answer.await
        } else {
            timeout_at(deadline, answer).await.unwrap_or_default()
        };
        targets.extend(answer.addresses.iter().map(|&ip| Target { from, peer: (ip, port).into() }));
    }
    targets.truncate(MOST_TARGETS);
    targets
}

/// The transports, hosts and ports that SRV records give, or else the domain itself.
async fn servers(
    resolver: &Rc<Resolver>,
    hop: &Hop,
    listeners: &[Listener],
    call_id: &str,
) -> Vec<(Transport, String, u16)> {
    let Some((domain, named)) = hop.domain() else { return Vec::new() };
    let mut transports = vec![Transport::Udp, Transport::Tcp, Transport::Tls];
    transports.retain(|&transport| {
        named.is_none_or(|named| named == transport)
            && listeners.iter().any(|own| own.transport == transport)
    });
    let service = |transport: Transport| format!("{}{domain}", transport.service());
    for &transport in &transports {
        resolver.prefetch(&service(transport), Kind::Srv);
    }
    let mut servers = Vec::new();
    for transport in transports {
        let records = resolver.answer(&service(transport), Kind::Srv).await.servers.clone();
        let ordered = ordered(records, call_id).into_iter();
        servers.extend(ordered.map(|server| (transport, server.target, server.port)));
    }
    if servers.is_empty() {
        servers.push((hop.from.transport, domain.into(), hop.from.transport.usual_port()));
    }
    servers.retain(|(_, host, _)| !host.is_empty());
    servers
}

/// By priority, and within one by lot, each with a chance that follows its weight (RFC 2782).
fn ordered(mut records: Vec<Srv>, seed: &str) -> Vec<Srv> {
    records.sort();
    let mut ordered = Vec::new();
    while let Some(first) = records.first().filter(|_| ordered.len() < MOST_TARGETS) {
        let rivals = records.iter().take_while(|own| own.priority == first.priority);
        // A weight of 0 has a very small chance, or an even one if all have it.
        let shares: Vec<u64> = rivals.map(|own| (u64::from(own.weight) << 10).max(1)).collect();
        let (mut lot, mut at) = (hash((seed, ordered.len())) % shares.iter().sum::<u64>(), 0);
        while lot >= shares[at] {
            lot -= shares[at];
            at += 1;
        }
        ordered.push(records.remove(at));
    }
    ordered
}

fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_come_by_priority_and_then_by_weight() {
        let records = [(2, 0, 4), (1, 1, 1), (2, 0, 5), (1, 3, 2), (1, 0, 3)]
            .map(|(priority, weight, port)| Srv { priority, weight, target: "a".into(), port });
        let (mut firsts, mut fourths) = ([0; 6], [0; 6]);
        for seed in 0..2000 {
            let order = ordered(records.to_vec(), &seed.to_string());
            assert_eq!(order.iter().map(|own| own.priority).collect::<Vec<_>>(), [1, 1, 1, 2, 2]);
            firsts[usize::from(order[0].port)] += 1;
            fourths[usize::from(order[3].port)] += 1;
        }
        assert!((1400..1600).contains(&firsts[2]) && firsts[3] < 10, "{firsts:?}");
        assert!((900..1100).contains(&fourths[4]), "{fourths:?}");
    }
}
