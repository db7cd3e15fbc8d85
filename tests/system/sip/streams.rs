//! SIP over TCP and TLS.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use floorcast_rig::PATIENCE;
use floorcast_rig::sip::to;
use floorcast_sip::Message;

use super::{SERVER, Site};
use crate::{Outcome, tests};

tests! {
    tcp_is_framed_however_it_is_cut_and_a_large_message_gets_513 [Kernel],
    a_client_on_tls_registers_and_is_invited_on_its_connection [Kernel, SipTools],
}

/// A request of Bob's, with compact headers.
fn request(method: &str, transport: &str, cseq: u32, body_len: usize) -> String {
    format!(
        "{method} sip:example.org SIP/2.0\r\nv: SIP/2.0/{transport} bob.invalid;branch=z9hG4bK{cseq}\r\n\
         f: <sip:bob@example.org>;tag=1\r\nt: <sip:bob@example.org>\r\ni: stream\r\n\
         m: <sip:bob@bob.invalid;transport={transport}>\r\nCSeq: {cseq} {method}\r\nl: {body_len}\r\n\r\n{}",
        "x".repeat(body_len)
    )
}

/// Reads the head of the next message.
fn next(stream: &mut impl BufRead) -> Result<Message> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        ensure!(stream.read_line(&mut head)? > 0, "the connection closed after {head:?}");
    }
    Message::parse(head.as_bytes()).context("it is not SIP")
}

fn tcp_is_framed_however_it_is_cut_and_a_large_message_gets_513() -> Outcome {
    let site = Site::new("socket", "")?;
    let mut stream = site.network.clients.within(|| TcpStream::connect(SERVER))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let mut reader = BufReader::new(stream.try_clone()?);

    // Each write is answered before the next, so the gateway reads the same pieces.
    let all: String = (1..=4).map(|cseq| request("OPTIONS", "TCP", cseq, 100)).collect();
    let one = all.len() / 4;
    let (in_head, in_body) = (2 * one + 30, 4 * one - 50);
    for (piece, answered) in
        [(0..in_head, 1..3), (in_head..in_body, 3..4), (in_body..all.len(), 4..5)]
    {
        stream.write_all(&all.as_bytes()[piece])?;
        for cseq in answered {
            let response = next(&mut reader)?;
            assert_eq!((response.status(), response.cseq()), (200, Some((cseq, "OPTIONS"))));
        }
    }

    stream.write_all(b"\r\n\r\n")?;
    let mut pong = [0; 2];
    reader.read_exact(&mut pong)?;
    assert_eq!(&pong, b"\r\n");

    // More than the sockets hold: a sender who reads only afterwards must still get the refusal.
    stream.write_all(request("MESSAGE", "TCP", 5, 8 << 20).as_bytes())?;
    assert_eq!(next(&mut reader)?.status(), 513);
    assert_eq!(reader.read(&mut pong)?, 0);
    Ok(())
}

fn a_client_on_tls_registers_and_is_invited_on_its_connection() -> Outcome {
    let dir = tempfile::tempdir()?;
    let [cert, key] = ["cert.pem", "key.pem"].map(|own| dir.path().join(own).display().to_string());
    let make = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway \
         -addext subjectAltName=IP:198.18.0.1 -out {cert} -keyout {key}"
    );
    ensure!(Command::new("openssl").args(make.split(' ')).output()?.status.success());
    let flags =
        format!("--sip-tls-listen 198.18.0.1:5061 --sip-tls-cert {cert} --sip-tls-key {key}");
    let site = Site::new("socket", &flags)?;

    let connect = format!(
        "{} openssl s_client -quiet -verify_return_error -verify_ip 198.18.0.1 -CAfile {cert} \
         -connect 198.18.0.1:5061",
        PATIENCE.as_secs()
    );
    let mut command = site.network.clients.command("timeout");
    command.args(connect.split(' ')).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut tunnel = command.stderr(Stdio::null()).spawn()?;
    let mut reader = BufReader::new(tunnel.stdout.take().unwrap());
    tunnel.stdin.as_mut().unwrap().write_all(request("REGISTER", "TLS", 1, 0).as_bytes())?;
    assert_eq!(next(&mut reader)?.status(), 200);

    let mut alice = site.peer()?;
    let (_, invite) = alice.invitation("alice", &to("bob"), &site.handset("alice")?.offer()?);
    alice.send(invite)?;
    let invite = next(&mut reader)?;
    assert_eq!(invite.method(), "INVITE");
    assert!(invite.header("Via").unwrap().starts_with("SIP/2.0/TLS 198.18.0.1:5061"));
    drop(site);
    tunnel.wait()?;
    Ok(())
}
