//! Messages, and how a stream is cut into them (RFC 6733, section 3).

use crate::dictionary::{avp, result};
use crate::{Avp, Avps, Error, Failure, Refusal};

/// The most octets in a message that is sent or accepted.
pub const LONGEST_MESSAGE: usize = 64 * 1024;
const HEADER: usize = 20;
const REQUEST: u8 = 0x80;
const PROXIABLE: u8 = 0x40;
const ERROR: u8 = 0x20;

/// A request or an answer.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    /// The R, P, E and T bits.
    pub flags: u8,
    /// The Command Code, of 24 bits.
    pub command: u32,
    /// The Application-ID, or 0 for the base protocol.
    pub application: u32,
    /// Pairs an answer with its request.
    pub hop_by_hop: u32,
    /// Lets a server notice duplicates.
    pub end_to_end: u32,
    /// The body.
    pub avps: Avps,
}

impl Message {
    /// An empty request. Those of the base protocol go one hop, and agents may relay the others.
    pub fn request(application: u32, command: u32) -> Self {
        let flags = if application == 0 { REQUEST } else { REQUEST | PROXIABLE };
        Self { flags, command, application, ..Self::default() }
    }

    /// The answer to this request, with what section 6.2 says must come back.
    pub fn answer(&self, result: u32) -> Self {
        let error = if result::PROTOCOL_ERRORS.contains(&result) { ERROR } else { 0 };
        Self { flags: self.flags & PROXIABLE | error, avps: Avps::default(), ..*self }
            .with(self.avps.find(avp::SESSION_ID).cloned())
            .with([avp::RESULT_CODE.u32(result)])
            .with(self.avps.all(avp::PROXY_INFO).cloned())
    }

    /// The answer to this request when it cannot be read (section 7.1).
    pub fn reject(&self, error: Error) -> Self {
        let answer = self.answer(match error {
            Error::Command(_) => result::COMMAND_UNSUPPORTED,
            Error::Missing(_) => result::MISSING_AVP,
            Error::Value(_) => result::INVALID_AVP_VALUE,
            Error::AvpLength => result::INVALID_AVP_LENGTH,
            Error::Version(_) | Error::Length(_) => result::UNABLE_TO_COMPLY,
        });
        answer.with([avp::ERROR_MESSAGE.octets(error.to_string())])
    }

    /// The message with more AVPs at its end.
    pub fn with(mut self, avps: impl IntoIterator<Item = Avp>) -> Self {
        self.avps.0.extend(avps);
        self
    }

    /// Whether the R bit is set.
    pub fn is_request(&self) -> bool {
        self.flags & REQUEST != 0
    }

    /// Whether this answer reports success, in either of the AVPs that can.
    pub fn outcome(&self) -> Result<(), Failure> {
        let (code, refusal): (_, fn(u32) -> Refusal) = match self
            .avps
            .optional(avp::EXPERIMENTAL_RESULT, Avp::group)?
        {
            Some(own) => (own.get(avp::EXPERIMENTAL_RESULT_CODE)?.u32()?, Refusal::Experimental),
            None => (self.avps.get(avp::RESULT_CODE)?.u32()?, Refusal::Result),
        };
        if result::SUCCESSES.contains(&code) {
            Ok(())
        } else {
            Err(Failure::Refused(refusal(code)))
        }
    }

    /// The message as it goes on the wire, unless it is too long.
    pub fn encode(&self) -> Result<Vec<u8>, Error> {
        let command = u32::from(self.flags) << 24 | self.command & 0xff_ffff;
        let header = [0, command, self.application, self.hop_by_hop, self.end_to_end];
        let mut bytes = header.map(u32::to_be_bytes).concat();
        self.avps.0.iter().for_each(|avp| avp.encode(&mut bytes));
        let length = bytes.len();
        if length > LONGEST_MESSAGE {
            return Err(Error::Length(length));
        }
        bytes[..4].copy_from_slice(&(1 << 24 | length as u32).to_be_bytes());
        Ok(bytes)
    }

    /// Reads exactly one message.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let header = Self::decode_header(bytes)?;
        Ok(Self { avps: Avps::decode(&bytes[HEADER..])?, ..header })
    }

    /// Enough to answer a message whose AVPs are broken.
    pub(crate) fn decode_header(bytes: &[u8]) -> Result<Self, Error> {
        match *bytes.as_chunks().0 {
            [first, [flags, high, middle, low], application, hop_by_hop, end_to_end, ..]
                if length(first)? == bytes.len() =>
            {
                Ok(Self {
                    flags,
                    command: u32::from_be_bytes([0, high, middle, low]),
                    application: u32::from_be_bytes(application),
                    hop_by_hop: u32::from_be_bytes(hop_by_hop),
                    end_to_end: u32::from_be_bytes(end_to_end),
                    avps: Avps::default(),
                })
            }
            _ => Err(Error::Length(bytes.len())),
        }
    }
}

fn length([version, high, middle, low]: [u8; 4]) -> Result<usize, Error> {
    let length = u32::from_be_bytes([0, high, middle, low]) as usize;
    match version {
        1 if (HEADER..=LONGEST_MESSAGE).contains(&length) && length.is_multiple_of(4) => Ok(length),
        1 => Err(Error::Length(length)),
        _ => Err(Error::Version(version)),
    }
}

/// Cuts a stream into messages.
#[derive(Debug, Default)]
pub struct Framer(Vec<u8>);

impl Framer {
    /// Adds what was read from the stream.
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend(bytes);
    }

    /// The next whole message. After an error, no later one can be found.
    pub fn pop(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let Some(&first) = self.0.first_chunk() else { return Ok(None) };
        let length = length(first)?;
        Ok((length <= self.0.len()).then(|| self.0.drain(..length).collect()))
    }
}
