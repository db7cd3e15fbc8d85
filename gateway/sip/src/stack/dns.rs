//! Asking the host's name servers one question (RFC 1035).

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::Tokens;

const PORT: u16 = 53;
/// How long an answer lasts if it has no TTL.
pub const BRIEFLY: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    A,
    Aaaa,
    Srv,
}

/// RFC 2782.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Srv {
    pub priority: u16,
    pub weight: u16,
    /// Empty if the service is not offered.
    pub target: String,
    pub port: u16,
}

/// The records of one kind that a name has, which may be none.
#[derive(Debug, Default)]
pub struct Answer {
    pub addresses: Vec<IpAddr>,
    pub servers: Vec<Srv>,
    pub ttl: Duration,
}

/// Tries each server of `/etc/resolv.conf` in turn, with the time-out and the attempts set there.
pub async fn ask(name: &str, kind: Kind) -> io::Result<Answer> {
    // Without the file, the server is on this host.
    let file =
        floorcast_file::read("/etc/resolv.conf".as_ref(), floorcast_file::MIB).unwrap_or_default();
    let (config, _unknown_lines) = resolv_conf::Config::parse_with_errors(&file);
    let patience = Duration::from_secs(config.timeout.clamp(1, 30).into());
    let kind = match kind {
        Kind::A => TYPE::A,
        Kind::Aaaa => TYPE::AAAA,
        Kind::Srv => TYPE::SRV,
    };
    let mut query = Packet::new_query(Tokens::random()?.number() as u16);
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    let name = Name::new(name).map_err(io::Error::other)?;
    query.questions.push(Question::new(name, kind.into(), CLASS::IN.into(), false));
    let mut failure = io::Error::from(io::ErrorKind::TimedOut);
    for _ in 0..config.attempts.clamp(1, 5) {
        for server in config.get_nameservers_or_local() {
            match timeout(patience, exchange(&query, (IpAddr::from(server), PORT).into())).await {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) => failure = error,
                Err(late) => failure = late.into(),
            }
        }
    }
    Err(failure)
}

/// By UDP from a new port, and again by TCP if the answer did not fit.
async fn exchange(query: &Packet<'_>, server: SocketAddr) -> io::Result<Answer> {
    let bytes = query.build_bytes_vec().map_err(io::Error::other)?;
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(&bytes).await?;
    let mut buffer = vec![0; 4096];
    loop {
        let len = socket.recv(&mut buffer).await?;
        match reply_to(query, &buffer[..len]) {
            Some(reply) if reply.has_flags(PacketFlag::TRUNCATION) => break,
            Some(reply) => return read(&reply),
            None => {}
        }
    }
    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&[&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()).await?;
    buffer.resize(stream.read_u16().await?.into(), 0);
    stream.read_exact(&mut buffer).await?;
    read(&reply_to(query, &buffer).ok_or(io::ErrorKind::InvalidData)?)
}

/// RFC 5452, 9.1.
fn reply_to<'a>(query: &Packet<'_>, bytes: &'a [u8]) -> Option<Packet<'a>> {
    let reply = Packet::parse(bytes).ok()?;
    let (asked, echoed) = (query.questions.first()?, reply.questions.first()?);
    let is_ours = reply.id() == query.id()
        && reply.has_flags(PacketFlag::RESPONSE)
        && echoed.qtype == asked.qtype
        && echoed.qname.to_string().eq_ignore_ascii_case(&asked.qname.to_string());
    is_ours.then_some(reply)
}

/// The server has followed any CNAME, so a record counts whatever name it is of.
fn read(reply: &Packet<'_>) -> io::Result<Answer> {
    if !matches!(reply.rcode(), RCODE::NoError | RCODE::NameError) {
        return Err(io::Error::other(format!("the name server says {:?}", reply.rcode())));
    }
    let mut answer = Answer::default();
    for record in &reply.answers {
        match &record.rdata {
            RData::A(own) => answer.addresses.push(Ipv4Addr::from(own.address).into()),
            RData::AAAA(own) => answer.addresses.push(Ipv6Addr::from(own.address).into()),
            RData::SRV(own) => answer.servers.push(Srv {
                priority: own.priority,
                weight: own.weight,
                target: own.target.to_string(),
                port: own.port,
            }),
            _ => {}
        }
    }
    // That there is nothing holds for as long as the zone says (RFC 2308, 5).
    let negative = reply.name_servers.iter().filter_map(|record| match &record.rdata {
        RData::SOA(zone) => Some(record.ttl.min(zone.minimum)),
        _ => None,
    });
    let ttl = reply.answers.iter().map(|record| record.ttl).chain(negative).min();
    answer.ttl = ttl.map_or(BRIEFLY, |seconds| Duration::from_secs(seconds.into()));
    Ok(answer)
}
