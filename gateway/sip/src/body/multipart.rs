//! Multipart bodies (RFC 2046, 5.1).

use floorcast_core::exchange::Payload;
use md5::{Digest, Md5};
use memchr::memmem;

use super::{Fault, encoding, malformed};
use crate::message::{self, parameter};

const MOST_PARTS: usize = 16;

/// The parts of a body, which is itself the only one unless it is a multipart.
pub fn split(content_type: &str, body: &[u8]) -> Result<Vec<Payload>, Fault> {
    if !content_type.get(..10).is_some_and(|kind| kind.eq_ignore_ascii_case("multipart/")) {
        return Ok(vec![Payload { content_type: content_type.into(), bytes: body.into() }]);
    }
    let boundary = parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
    let delimiter = format!("--{}", boundary.ok_or(malformed("the multipart has no boundary"))?);
    let (mut parts, mut start) = (Vec::new(), None);
    for at in memmem::find_iter(body, &delimiter) {
        let after = &body[at + delimiter.len()..];
        let line = after.split(|&byte| byte == b'\n').next().unwrap_or_default();
        if (at > 0 && body[at - 1] != b'\n') || !matches!(line.trim_ascii(), b"" | b"--") {
            continue;
        }
        if parts.len() == MOST_PARTS {
            return Err(malformed(format!("a multipart may have {MOST_PARTS} parts at most")));
        }
        if let Some(part) = start.and_then(|start| body.get(start..at)) {
            // The line break before a delimiter belongs to the delimiter.
            let part = part.strip_suffix(b"\n").unwrap_or(part);
            add_part(&mut parts, part.strip_suffix(b"\r").unwrap_or(part))?;
        }
        if line.starts_with(b"--") {
            return Ok(parts);
        }
        start = Some(at + delimiter.len() + line.len() + 1);
    }
    // Some clients leave the last delimiter out.
    let rest = start.map(|start| body.get(start..).unwrap_or_default());
    let rest = rest.ok_or(malformed("the multipart's boundary is not in it"))?;
    if !rest.trim_ascii().is_empty() {
        add_part(&mut parts, rest)?;
    }
    Ok(parts)
}

fn add_part(parts: &mut Vec<Payload>, mut part: &[u8]) -> Result<(), Fault> {
    let (mut content_type, mut codings) = ("text/plain".to_owned(), String::new());
    while let Some(line) = part.split_inclusive(|&byte| byte == b'\n').next() {
        part = &part[line.len()..];
        let line = String::from_utf8_lossy(line);
        match line.split_once(':') {
            Some((name, value)) if name.trim().eq_ignore_ascii_case("content-type") => {
                content_type = value.trim().replace(char::is_control, " ");
            }
            Some((name, value)) if name.trim().eq_ignore_ascii_case("content-encoding") => {
                codings = value.into();
            }
            _ if line.trim().is_empty() => break,
            _ => {}
        }
    }
    let bytes = encoding::decode(message::split(&codings, ','), part)?.into_owned();
    parts.push(Payload { content_type, bytes });
    let len: usize = parts.iter().map(|part| part.bytes.len()).sum();
    if len > encoding::LARGEST { Err(encoding::too_large()) } else { Ok(()) }
}

pub fn join(mut parts: Vec<Payload>) -> Option<Payload> {
    if parts.len() < 2 {
        return parts.pop();
    }
    // No sender can write a part that holds its own hash.
    let hash = parts.iter().fold(Md5::new(), |hash, part| hash.chain_update(&part.bytes));
    let boundary = hex::encode(&hash.finalize()[..10]);
    let mut bytes = Vec::new();
    for part in parts {
        bytes
            .extend(format!("--{boundary}\r\nContent-Type: {}\r\n\r\n", part.content_type).bytes());
        bytes.extend(part.bytes.into_iter().chain(*b"\r\n"));
    }
    bytes.extend(format!("--{boundary}--\r\n").bytes());
    Some(Payload { content_type: format!("multipart/mixed;boundary={boundary}"), bytes })
}
