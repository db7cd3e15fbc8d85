//! MBMS subchannel control (`MCMC`, TS 24.380, 8.4).

use std::net::IpAddr;

use crate::rtcp::{self, AppWriter};

const NAME: [u8; 4] = *b"MCMC";
const MAP: u8 = 0;
const UNMAP: u8 = 1;

const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;

/// A message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Message {
    /// Map Group To Bearer.
    Map {
        /// The MCPTT group ID.
        group: String,
        /// The bearer: a service ID, and perhaps a PLMN.
        tmgi: Vec<u8>,
        /// Where on it the group's call is.
        subchannel: Subchannel,
    },
    /// Unmap Group To Bearer.
    Unmap {
        /// The MCPTT group ID.
        group: String,
    },
}

/// The MBMS Subchannel field. Lines are those of the announcement's SDP, up to 15.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subchannel {
    /// The multicast group.
    pub address: IpAddr,
    /// The number of the audio line, and the port of voice.
    pub media: (u8, u16),
    /// The same for floor control, unless that shares the port of voice.
    pub floor: Option<(u8, u16)>,
}

impl Message {
    /// The message as a datagram.
    pub fn encode(&self, ssrc: u32) -> Vec<u8> {
        let (subtype, group) = match self {
            Self::Map { group, .. } => (MAP, group),
            Self::Unmap { group } => (UNMAP, group),
        };
        let mut packet = AppWriter::new(NAME, subtype, ssrc);
        packet.field(GROUP, group.as_bytes());
        if let Self::Map { tmgi, subchannel, .. } = self {
            packet.field(TMGI, tmgi);
            packet.field(SUBCHANNEL, &subchannel.encode());
        }
        packet.finish()
    }

    /// The first sound Map or Unmap of a datagram.
    pub fn find(datagram: &[u8]) -> Option<Self> {
        let apps = rtcp::packets(datagram).filter_map(|packet| packet.ok()?.app()?.ok());
        apps.filter(|app| app.name == NAME).find_map(|app| Self::read(app.subtype, app.fields))
    }

    fn read(subtype: u8, fields: &[u8]) -> Option<Self> {
        let fields: Vec<(u8, &[u8])> = rtcp::fields(fields).collect::<Result<_, _>>().ok()?;
        let field = |wanted| fields.iter().find(|(id, _)| *id == wanted).map(|&(_, value)| value);
        let group = str::from_utf8(field(GROUP)?).ok()?.to_owned();
        match subtype {
            MAP => Some(Self::Map {
                group,
                tmgi: field(TMGI).filter(|tmgi| matches!(tmgi.len(), 3 | 6))?.to_vec(),
                subchannel: Subchannel::read(field(SUBCHANNEL)?)?,
            }),
            UNMAP => Some(Self::Unmap { group }),
            _ => None,
        }
    }
}

impl Subchannel {
    fn encode(self) -> Vec<u8> {
        let floor = self.floor.filter(|(line, _)| line & 0xf != 0);
        let lines = self.media.0 << 4 | floor.map_or(0, |(line, _)| line & 0xf);
        let mut value = vec![lines, u8::from(self.address.is_ipv6()) << 4];
        for (_, port) in floor.into_iter().chain([self.media]) {
            value.extend(u32::from(port).to_be_bytes());
        }
        match self.address {
            IpAddr::V4(address) => value.extend(address.octets()),
            IpAddr::V6(address) => value.extend(address.octets()),
        }
        value
    }

    pub(crate) fn read(value: &[u8]) -> Option<Self> {
        let (&[lines, version], mut rest) = value.split_first_chunk()?;
        let mut port = || {
            let port;
            (port, rest) = rest.split_first_chunk()?;
            u16::try_from(u32::from_be_bytes(*port)).ok()
        };
        let floor = match lines & 0xf {
            0 => None,
            line => Some((line, port()?)),
        };
        let media = (lines >> 4, port()?);
        let address = match version >> 4 {
            0 => IpAddr::from(<[u8; 4]>::try_from(rest).ok()?),
            1 => IpAddr::from(<[u8; 16]>::try_from(rest).ok()?),
            _ => return None,
        };
        Some(Self { address, media, floor })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(address: &str, floor: Option<(u8, u16)>) -> Message {
        let subchannel = Subchannel { address: address.parse().unwrap(), media: (1, 5000), floor };
        Message::Map { group: "sip:a@b".into(), tmgi: vec![0, 0, 7], subchannel }
    }

    #[test]
    fn a_map_has_the_floor_port_before_the_media_port() {
        let fields = "02077369703a614062000000 0103000007000000 000e13000000138a00001388ef010203";
        let expected = format!("80cc000b000000094d434d43{}", fields.replace(' ', ""));
        assert_eq!(hex::encode(map("239.1.2.3", Some((3, 5002))).encode(9)), expected);
    }

    #[test]
    fn messages_read_back_and_cut_ones_do_not() {
        let unmap = Message::Unmap { group: "sip:a@b".into() };
        for message in [map("239.1.2.3", None), map("ff3e::1", Some((3, 5002))), unmap] {
            let datagram = message.encode(9);
            assert_eq!(Message::find(&datagram), Some(message));
            assert!((0..datagram.len()).all(|len| Message::find(&datagram[..len]).is_none()));
        }
    }
}
