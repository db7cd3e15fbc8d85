//! Digest authentication with MD5 (RFC 3261, 22.4), which is what phones have.

use md5::{Digest, Md5};

use crate::Message;
use crate::message::{quoted, split};

/// A parameter of a Digest challenge or of its answer.
pub(crate) fn field<'a>(header: &'a str, wanted: &str) -> Option<&'a str> {
    let (scheme, fields) = header.trim().split_once([' ', '\t'])?;
    split(fields, ',').filter(|_| scheme.eq_ignore_ascii_case("digest")).find_map(|pair| {
        let (name, value) = pair.split_once('=')?;
        name.trim().eq_ignore_ascii_case(wanted).then(|| value.trim().trim_matches('"'))
    })
}

/// The `response` that credentials should have, given H(A1).
pub(crate) fn expected(secret: &str, method: &str, credentials: &str) -> Option<String> {
    let field = |name| field(credentials, name);
    let (nonce, request) = (field("nonce")?, hash(&format!("{method}:{}", field("uri")?)));
    Some(hash(&match field("qop") {
        None => format!("{secret}:{nonce}:{request}"),
        Some(qop @ "auth") => {
            format!("{secret}:{nonce}:{}:{}:{qop}:{request}", field("nc")?, field("cnonce")?)
        }
        Some(_) => return None,
    }))
}

/// The request with an answer to the challenge of a 401 or a 407; `None` if there is none.
pub fn authorise(
    request: Message,
    refusal: &Message,
    (user, password): (&str, &str),
    cnonce: &str,
) -> Option<Message> {
    let (asked, answered) = match refusal.status() {
        401 => ("WWW-Authenticate", "Authorization"),
        407 => ("Proxy-Authenticate", "Proxy-Authorization"),
        _ => return None,
    };
    let is_md5 =
        |line: &&str| field(line, "algorithm").is_none_or(|own| own.eq_ignore_ascii_case("md5"));
    let challenge = refusal.lines(asked).find(is_md5)?;
    let (realm, nonce) = (field(challenge, "realm")?, field(challenge, "nonce")?);
    let fields = [("username", user), ("realm", realm), ("nonce", nonce), ("uri", request.uri())];
    let fields = fields.into_iter().chain(field(challenge, "opaque").map(|own| ("opaque", own)));
    let fields: Vec<String> =
        fields.map(|(name, value)| format!("{name}={}", quoted(value))).collect();
    let mut credentials = format!("Digest {}, algorithm=MD5", fields.join(", "));
    if field(challenge, "qop").is_some() {
        credentials += &format!(", qop=auth, nc=00000001, cnonce={}", quoted(cnonce));
    }
    let secret = hash(&format!("{user}:{realm}:{password}"));
    let response = expected(&secret, request.method(), &credentials)?;
    Some(request.with(answered, format_args!("{credentials}, response=\"{response}\"")))
}

fn hash(text: &str) -> String {
    hex::encode(Md5::digest(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_2617_holds() {
        let credentials = "Digest username=\"Mufasa\", nonce=\"dcd98b7102dd2f0e8b11d0f600bfb0c093\", \
                           uri=\"/dir/index.html\", qop=auth, nc=00000001, cnonce=\"0a4f113b\"";
        let secret = hash("Mufasa:testrealm@host.com:Circle Of Life");
        assert_eq!(
            expected(&secret, "GET", credentials).unwrap(),
            "6629fae49393a05397450978507c4ef1"
        );
    }
}
