//! Comparing SIP URIs (RFC 3261, 19.1.4).

use percent_encoding::percent_decode_str;

use crate::message::parameter;

/// These must be in both or in neither. Any other counts only if it is in both.
const SIGNIFICANT: [&str; 5] = ["transport", "user", "ttl", "method", "maddr"];

pub fn are_equal(one: &str, other: &str) -> bool {
    let (Some(ours), Some(theirs)) = (Parts::of(one), Parts::of(other)) else {
        return one == other;
    };
    let names = ours.parameters.split(';').filter_map(|pair| pair.split('=').next());
    let agrees = |name: &str| match [&ours, &theirs].map(|own| parameter(&own.parameters, name)) {
        [Some(one), Some(other)] => one == other,
        [one, other] => one == other || !SIGNIFICANT.contains(&name),
    };
    ours.address == theirs.address && names.chain(SIGNIFICANT).all(agrees)
}

/// Without escapes, and in lower case but for the user and the headers.
struct Parts {
    /// The scheme, the user, the host with its port, and the headers.
    address: [String; 4],
    parameters: String,
}

impl Parts {
    fn of(uri: &str) -> Option<Self> {
        let plain = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (scheme, rest) = uri.split_once(':')?;
        let (user, place) = rest.split_once('@').unwrap_or(("", rest));
        let (place, headers) = place.split_once('?').unwrap_or((place, ""));
        let (host, parameters) = place.split_once(';').unwrap_or((place, ""));
        Some(Self {
            address: [scheme.to_lowercase(), plain(user), host.to_lowercase(), plain(headers)],
            parameters: plain(parameters).to_lowercase(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::are_equal;

    #[test]
    fn case_escapes_and_extra_parameters_count_as_the_rfc_says() {
        let uri = "sip:alice@a.test:5062;transport=tcp;line=1";
        for (other, is_equal) in [
            ("SIP:%61lice@A.test:5062;line=1;Transport=TCP", true),
            ("sip:alice@a.test:5062;transport=tcp;ob", true),
            ("sip:alice@a.test:5062;transport=tcp;line=2", false),
            ("sip:alice@a.test:5062;line=1", false),
            ("sip:alice@a.test;transport=tcp;line=1", false),
            ("sip:Alice@a.test:5062;transport=tcp;line=1", false),
        ] {
            assert_eq!([are_equal(uri, other), are_equal(other, uri)], [is_equal; 2], "{other}");
        }
    }
}
