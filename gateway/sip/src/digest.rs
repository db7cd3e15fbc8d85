//! Digest authentication (RFC 3261, 22.4), with MD5 or SHA-256 (RFC 8760).

use floorcast_core::directory::DigestAlgorithm;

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

/// The algorithm that a challenge or its answer names, if it is one of ours.
pub(crate) fn algorithm(header: &str) -> Option<DigestAlgorithm> {
    let name = field(header, "algorithm").unwrap_or("MD5");
    DigestAlgorithm::ALL.into_iter().find(|own| own.name().eq_ignore_ascii_case(name))
}

/// The `response` that credentials should have, in the algorithm of this H(A1).
pub(crate) fn expected(secret: &str, method: &str, credentials: &str) -> Option<String> {
    let (algorithm, field) = (DigestAlgorithm::of(secret)?, |name| field(credentials, name));
    let (nonce, request) =
        (field("nonce")?, algorithm.hash(&format!("{method}:{}", field("uri")?)));
    Some(algorithm.hash(&match field("qop") {
        None => format!("{secret}:{nonce}:{request}"),
        Some(qop @ "auth") => {
            format!("{secret}:{nonce}:{}:{}:{qop}:{request}", field("nc")?, field("cnonce")?)
        }
        Some(_) => return None,
    }))
}

/// The request with an answer to the first challenge of a 401 or a 407 whose algorithm is known;
/// `None` if there is none.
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
    let (challenge, algorithm) =
        refusal.lines(asked).find_map(|own| Some((own, algorithm(own)?)))?;
    let (realm, nonce) = (field(challenge, "realm")?, field(challenge, "nonce")?);
    let fields = [("username", user), ("realm", realm), ("nonce", nonce), ("uri", request.uri())];
    let fields = fields.into_iter().chain(field(challenge, "opaque").map(|own| ("opaque", own)));
    let fields: Vec<String> =
        fields.map(|(name, value)| format!("{name}={}", quoted(value))).collect();
    let mut credentials = format!("Digest {}, algorithm={}", fields.join(", "), algorithm.name());
    if field(challenge, "qop").is_some() {
        credentials += &format!(", qop=auth, nc=00000001, cnonce={}", quoted(cnonce));
    }
    let secret = algorithm.hash(&format!("{user}:{realm}:{password}"));
    let response = expected(&secret, request.method(), &credentials)?;
    Some(request.with(answered, format_args!("{credentials}, response=\"{response}\"")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_of_rfc_2617_holds() {
        let credentials = "Digest username=\"Mufasa\", nonce=\"dcd98b7102dd2f0e8b11d0f600bfb0c093\", \
                           uri=\"/dir/index.html\", qop=auth, nc=00000001, cnonce=\"0a4f113b\"";
        let secret = DigestAlgorithm::Md5.hash("Mufasa:testrealm@host.com:Circle Of Life");
        assert_eq!(
            expected(&secret, "GET", credentials).unwrap(),
            "6629fae49393a05397450978507c4ef1"
        );
    }

    #[test]
    fn the_example_of_rfc_7616_holds() {
        let credentials = "Digest nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", \
                           uri=\"/dir/index.html\", qop=auth, nc=00000001, \
                           cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\"";
        let secret = DigestAlgorithm::Sha256.hash("Mufasa:http-auth@example.org:Circle of Life");
        assert_eq!(
            expected(&secret, "GET", credentials).unwrap(),
            "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"
        );
    }
}
