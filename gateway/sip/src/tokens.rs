//! Tags, branches and nonces that nobody can guess.

use ring::hmac;

/// Makes tokens from a secret, so that what uses it needs no source of randomness.
#[derive(Debug)]
pub struct Tokens {
    key: hmac::Key,
    count: u64,
}

impl Tokens {
    /// The same secret gives the same tokens.
    pub fn new(secret: &[u8]) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret), count: 0 }
    }

    /// From a secret that the system makes.
    pub fn random() -> std::io::Result<Self> {
        let secret = ring::rand::generate::<[u8; 32]>(&ring::rand::SystemRandom::new());
        Ok(Self::new(&secret.map_err(|_| std::io::Error::other("no randomness"))?.expose()))
    }

    /// A new number.
    pub fn number(&mut self) -> u64 {
        self.count += 1;
        let signature = hmac::sign(&self.key, &self.count.to_be_bytes());
        signature.as_ref().first_chunk().copied().map_or(0, u64::from_be_bytes)
    }

    /// A new token.
    pub fn token(&mut self) -> String {
        format!("{:016x}", self.number())
    }

    /// A token that only this secret gives for this text.
    pub(crate) fn seal(&self, text: &str) -> String {
        hex::encode(&hmac::sign(&self.key, text.as_bytes()).as_ref()[..12])
    }
}
