//! Files that hold a token, a password, or certificates and keys. No error quotes their text.

use std::path::Path;

use crate::{KIB, MIB, read_naming, text};

const LARGEST_SECRET: u64 = 64 * KIB;
/// Twenty times Debian's list of authorities.
const LARGEST_PEM: u64 = 4 * MIB;

/// A bearer token: one word of ASCII.
pub fn token(path: &Path) -> Result<String, String> {
    let text = text::read(path, LARGEST_SECRET)?;
    token_in(&text).map(Into::into).map_err(|why| format!("{}: {why}", path.display()))
}

/// A password: one line, with its spaces.
pub fn password(path: &Path) -> Result<String, String> {
    let text = text::read(path, LARGEST_SECRET)?;
    only_line(&text, "password").map(Into::into).map_err(|why| format!("{}: {why}", path.display()))
}

/// The text of a PEM file.
pub fn pem(path: &Path) -> Result<String, String> {
    pem_in(&read_naming(path, LARGEST_PEM)?).map_err(|why| format!("{} {why}", path.display()))
}

/// The same of one that is to hold a private key.
pub fn pem_key(path: &Path) -> Result<String, String> {
    key_in(pem(path)?).map_err(|why| format!("{} {why}", path.display()))
}

/// A comment is refused, not skipped: Prometheus and `curl` would send it as part of the secret.
fn only_line<'a>(text: &'a str, what: &str) -> Result<&'a str, String> {
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    match lines.collect::<Vec<_>>()[..] {
        [] => Ok(""),
        [(_, line)] => Ok(line.trim_end_matches('\r')),
        ref lines => Err(match lines.iter().find(|(_, line)| is_comment(line.trim_start())) {
            Some((number, _)) => {
                format!("line {number} is a comment; remove it, and leave only the {what}")
            }
            None => format!("it has {} lines; leave only the one with the {what}", lines.len()),
        }),
    }
}

fn is_comment(text: &str) -> bool {
    ["#", ";", "//"].iter().any(|mark| text.starts_with(mark))
}

fn token_in(text: &str) -> Result<&str, String> {
    let line = only_line(text, "token")?.trim();
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [] => Err("it is empty; put the token in it".into()),
        [word] => match word.chars().position(|own| !own.is_ascii_graphic()) {
            Some(at) => Err(format!(
                "character {} of the token is not printable ASCII, and may be invisible; remove it",
                at + 1
            )),
            None => Ok(word),
        },
        ref words if words.iter().any(|word| is_comment(word)) => {
            Err("it has a comment; remove it, and leave only the token".into())
        }
        [.., scheme, _] if scheme.eq_ignore_ascii_case("bearer") => {
            Err("it has the word `Bearer`; leave only the token that follows".into())
        }
        _ => Err("it has several words; leave only the token, which is one".into()),
    }
}

fn pem_in(bytes: &[u8]) -> Result<String, &'static str> {
    // Tools put names in any code page between the sections.
    let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
    if !text.contains("-----BEGIN ") && matches!(bytes, [0x30, 0x80..=0x84, ..]) {
        return Err("is DER or PKCS #12, not PEM; convert it with `openssl x509 -inform der`, \
                    `openssl pkey -inform der` or `openssl pkcs12 -nodes`");
    }
    // Joining files puts the second one's byte-order mark in the middle.
    Ok(text.lines().flat_map(|line| [line.trim_start_matches('\u{feff}').trim(), "\n"]).collect())
}

fn key_in(pem: String) -> Result<String, &'static str> {
    let is_encrypted = ["BEGIN ENCRYPTED PRIVATE KEY", "Proc-Type: 4,ENCRYPTED"];
    if is_encrypted.iter().any(|sign| pem.contains(sign)) {
        Err("has a key with a passphrase; remove that with `openssl pkey -in FILE -out NEW`")
    } else if pem.contains("PRIVATE KEY-----") {
        Ok(pem)
    } else {
        Err("has no PEM private key")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn space_around_a_token_is_dropped_and_that_of_a_password_is_kept() {
        for text in ["#s3cret", "\r\n  #s3cret \t\r\n\r\n", "#s3cret\u{a0}\r"] {
            assert_eq!(token_in(text), Ok("#s3cret"));
        }
        assert_eq!(only_line(" # a b \r\n\r\n", "password"), Ok(" # a b "));
    }

    #[test]
    fn a_refusal_names_the_cause_and_not_the_token() {
        for (text, cause) in [
            ("\n", "empty"),
            ("\n# for the API\ns3cret\n", "line 2 is a comment"),
            ("s3cret\n  // old\n", "line 2 is a comment"),
            ("s3cret # for the API\n", "has a comment"),
            ("s3cret\ns3cret2\n", "2 lines"),
            ("Authorization: Bearer s3cret", "`Bearer`"),
            ("token = s3cret", "several words"),
            ("s3cret\u{200b}", "character 7"),
        ] {
            let refusal = token_in(text).unwrap_err();
            assert!(refusal.contains(cause) && !refusal.contains("s3cret"), "{refusal}");
        }
    }

    #[test]
    fn pem_is_read_however_it_was_saved_and_its_relatives_are_named() {
        let plain = "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n";
        let windows = format!("\u{feff}{}", plain.replace('\n', " \r\n"));
        let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(pem_in(&wide).and_then(key_in).unwrap(), plain);
        assert_eq!(pem_in(windows.repeat(2).as_bytes()).unwrap(), plain.repeat(2));
        assert!(pem_in(&[b"subject=\xe9\n", plain.as_bytes()].concat()).unwrap().ends_with(plain));

        assert!(pem_in(b"\x30\x82\x01\x0a").unwrap_err().contains("DER"));
        let refusal = |kind| key_in(plain.replace("PRIVATE KEY", kind)).unwrap_err();
        assert!(refusal("ENCRYPTED PRIVATE KEY").contains("passphrase"));
        assert_eq!(refusal("CERTIFICATE"), "has no PEM private key");
    }
}
