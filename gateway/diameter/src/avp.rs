//! Attribute-value pairs (RFC 6733, section 4).
//!
//! A grouped AVP stays as octets until it is opened, one level at a time. Nothing recurses, so
//! nesting goes only as deep as the reader asks, whatever the peer sends.

use std::net::IpAddr;

use crate::Error;

const VENDOR_SPECIFIC: u8 = 0x80;
const MANDATORY: u8 = 0x40;

/// What names an AVP, and how it is flagged when sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Code {
    /// The AVP Code.
    pub number: u32,
    /// The Vendor-ID, or 0 for the IETF.
    pub vendor: u32,
    /// The M bit. It plays no part in finding an AVP.
    pub mandatory: bool,
}

/// One AVP.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Avp {
    /// Which it is.
    pub code: Code,
    /// Its value, without padding.
    pub data: Vec<u8>,
}

/// The AVPs of a message or of a group, in order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Avps(pub Vec<Avp>);

impl Code {
    /// The AVP with an OctetString, UTF8String or DiameterIdentity.
    pub fn octets(self, value: impl AsRef<[u8]>) -> Avp {
        Avp { code: self, data: value.as_ref().to_vec() }
    }

    /// The AVP with an Unsigned32 or Enumerated.
    pub fn u32(self, value: u32) -> Avp {
        self.octets(value.to_be_bytes())
    }

    /// The AVP with an Address.
    pub fn address(self, value: IpAddr) -> Avp {
        self.octets(match value {
            IpAddr::V4(address) => [&[0, 1][..], &address.octets()].concat(),
            IpAddr::V6(address) => [&[0, 2][..], &address.octets()].concat(),
        })
    }

    /// The AVP with others inside it.
    pub fn group(self, members: impl IntoIterator<Item = Avp>) -> Avp {
        let mut data = Vec::new();
        members.into_iter().for_each(|member| member.encode(&mut data));
        Avp { code: self, data }
    }
}

impl Avp {
    /// The value, if it has exactly this many octets.
    pub fn array<const N: usize>(&self) -> Result<[u8; N], Error> {
        self.data[..].try_into().map_err(|_| self.invalid())
    }

    /// The value as an Unsigned32 or Enumerated.
    pub fn u32(&self) -> Result<u32, Error> {
        self.array().map(u32::from_be_bytes)
    }

    /// The value as text.
    pub fn text(&self) -> Result<&str, Error> {
        str::from_utf8(&self.data).map_err(|_| self.invalid())
    }

    /// The value as an Address.
    pub fn address(&self) -> Result<IpAddr, Error> {
        let address = match &self.data[..] {
            [0, 1, rest @ ..] => <[u8; 4]>::try_from(rest).map(IpAddr::from).ok(),
            [0, 2, rest @ ..] => <[u8; 16]>::try_from(rest).map(IpAddr::from).ok(),
            _ => None,
        };
        address.ok_or(self.invalid())
    }

    /// The AVPs directly inside this one.
    pub fn group(&self) -> Result<Avps, Error> {
        Avps::decode(&self.data)
    }

    /// The error that blames this AVP's value.
    pub fn invalid(&self) -> Error {
        Error::Value(self.code.number)
    }

    /// A length beyond 24 bits is cut short here, and the message is then refused as too long.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let Code { number, vendor, mandatory } = self.code;
        let (flag, header) = if vendor == 0 { (0, 8) } else { (VENDOR_SPECIFIC, 12) };
        out.extend(number.to_be_bytes());
        out.push(flag | if mandatory { MANDATORY } else { 0 });
        out.extend(&((header + self.data.len()) as u32).to_be_bytes()[1..]);
        if vendor != 0 {
            out.extend(vendor.to_be_bytes());
        }
        out.extend(&self.data);
        out.resize(out.len().next_multiple_of(4), 0);
    }

    fn split_first(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (number, rest) = bytes.split_first_chunk()?;
        let (&[flags, high, middle, low], rest) = rest.split_first_chunk()?;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        let (vendor, header) = match flags & VENDOR_SPECIFIC {
            0 => (0, 8),
            _ => (u32::from_be_bytes(*rest.first_chunk()?), 12),
        };
        let mandatory = flags & MANDATORY != 0;
        let code = Code { number: u32::from_be_bytes(*number), vendor, mandatory };
        // The last member of a group is accepted without its padding.
        let rest = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((code.octets(bytes.get(header..length)?), rest))
    }
}

impl Avps {
    pub(crate) fn decode(mut bytes: &[u8]) -> Result<Self, Error> {
        let mut avps = Vec::new();
        while !bytes.is_empty() {
            let (avp, rest) = Avp::split_first(bytes).ok_or(Error::AvpLength)?;
            avps.push(avp);
            bytes = rest;
        }
        Ok(Self(avps))
    }

    /// Every AVP with this code.
    pub fn all(&self, code: Code) -> impl Iterator<Item = &Avp> {
        let name = (code.number, code.vendor);
        self.0.iter().filter(move |avp| (avp.code.number, avp.code.vendor) == name)
    }

    /// The first AVP with this code, if there is one.
    pub fn find(&self, code: Code) -> Option<&Avp> {
        self.all(code).next()
    }

    /// The first AVP with this code, which must be there.
    pub fn get(&self, code: Code) -> Result<&Avp, Error> {
        self.find(code).ok_or(Error::Missing(code.number))
    }

    /// Reads the first AVP with this code, if there is one.
    pub fn optional<T>(
        &self,
        code: Code,
        read: impl FnOnce(&Avp) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.find(code).map(read).transpose()
    }

    /// Reads every AVP with this code.
    pub fn each<T>(
        &self,
        code: Code,
        read: impl FnMut(&Avp) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        self.all(code).map(read).collect()
    }
}
