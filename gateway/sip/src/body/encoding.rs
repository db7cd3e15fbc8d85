//! Compressed bodies (RFC 3261, 20.12).

use std::borrow::Cow;
use std::io::Read;

use flate2::read::{DeflateDecoder, GzDecoder, ZlibDecoder};

use super::{Fault, malformed};

/// The codings that can be read, as Accept-Encoding lists them.
pub const CODINGS: [&str; 3] = ["deflate", "gzip", "identity"];
/// The most bytes that a body, or all of its parts together, may expand to.
pub const LARGEST: usize = 65_535;

pub fn is_known(coding: &str) -> bool {
    CODINGS.iter().any(|own| own.eq_ignore_ascii_case(coding))
}

/// Undoes codings, which are listed in the order in which they were applied.
pub fn decode<'a, 'c>(
    codings: impl Iterator<Item = &'c str>,
    bytes: &'a [u8],
) -> Result<Cow<'a, [u8]>, Fault> {
    let codings: Vec<&str> = codings.filter(|own| !own.eq_ignore_ascii_case("identity")).collect();
    if codings.len() > 2 {
        return Err(malformed("a body may be compressed twice at most"));
    }
    codings.iter().rev().try_fold(Cow::Borrowed(bytes), |bytes, coding| {
        let expanded = match &*coding.to_ascii_lowercase() {
            // Some senders leave out the zlib wrapper (RFC 9110, 8.4.1.2).
            "deflate" if has_zlib_header(&bytes) => expand(ZlibDecoder::new(&*bytes)),
            "deflate" => expand(DeflateDecoder::new(&*bytes)),
            "gzip" => expand(GzDecoder::new(&*bytes)),
            _ => Err(malformed(format!("the coding `{coding}` is not supported"))),
        };
        expanded.map(Cow::Owned)
    })
}

pub fn too_large() -> Fault {
    malformed(format!("a body may expand to {LARGEST} bytes at most"))
}

/// RFC 1950, 2.2.
fn has_zlib_header(bytes: &[u8]) -> bool {
    bytes.first_chunk().is_some_and(|&[method, flags]| {
        method & 0xf == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31)
    })
}

fn expand(decoder: impl Read) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    match decoder.take(LARGEST as u64 + 1).read_to_end(&mut bytes) {
        Ok(..=LARGEST) => Ok(bytes),
        Ok(_) => Err(too_large()),
        Err(why) => Err(malformed(format!("the body cannot be decompressed: {why}"))),
    }
}
