//! The MCOP client's floor participant. It reads bytes by itself, as narrowly as that client does.

use std::net::{SocketAddr, UdpSocket};

use anyhow::{Context, Result, bail, ensure};

const GRANTED: u8 = 1;
const TAKEN: u8 = 2;
const DENY: u8 = 3;
const IDLE: u8 = 5;
const REVOKE: u8 = 6;
const QUEUE_POSITION: u8 = 9;
const ACK_WANTED: u8 = 0x10;

/// What its user is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shown {
    /// With the SSRC that the message names.
    Granted(Option<u32>),
    Taken(Option<u32>),
    Denied(u16),
    Revoked(u16),
    Idle,
}

pub struct Participant {
    pub socket: UdpSocket,
    pub server: SocketAddr,
    /// It has one for voice and for floor messages.
    pub ssrc: u32,
    pub is_pending: bool,
}

impl Participant {
    pub fn press(&mut self) -> Result<()> {
        self.is_pending = true;
        self.send(0, &[0, 2, 7, 0, 13, 2, 0x80, 0])
    }

    pub fn release(&self) -> Result<()> {
        self.send(4, &[])
    }

    /// Waits for `wanted`. Only news of others may be shown before it.
    pub fn shows(&mut self, wanted: Shown) -> Result<()> {
        let mut buffer = [0; 1500];
        loop {
            let len = self.socket.recv(&mut buffer).with_context(|| format!("no {wanted:?}"))?;
            match self.read(&buffer[..len])? {
                Some(shown) if shown == wanted => return Ok(()),
                None | Some(Shown::Idle | Shown::Taken(_)) => {}
                Some(shown) => bail!("{shown:?} was shown before {wanted:?}"),
            }
        }
    }

    /// What would crash or hang the client, or be lost on it, is an error.
    fn read(&mut self, datagram: &[u8]) -> Result<Option<Shown>> {
        let words = usize::from(u16::from_be_bytes([datagram[2], datagram[3]]));
        ensure!(datagram.len() == 4 * words + 4, "two messages in one datagram are both lost");
        let (fields, subtype) = (fields(&datagram[12..]), datagram[0] & 0x1f);
        let ids: Vec<u8> = fields.iter().map(|&(id, _)| id).collect();
        let field = |wanted| fields.iter().find(|&&(id, _)| id == wanted).map(|&(_, value)| value);
        let ssrc = field(14).and_then(|own| own.first_chunk().copied()).map(u32::from_be_bytes);
        let cause = field(2).and_then(|own| own.first_chunk().copied()).map(u16::from_be_bytes);
        if subtype & ACK_WANTED != 0 {
            self.send(10, &[10, 2, 0, 0, 12, 2, subtype, 0])?;
        }
        Ok(match subtype & !ACK_WANTED {
            GRANTED => std::mem::take(&mut self.is_pending).then_some(Shown::Granted(ssrc)),
            TAKEN => {
                ensure!(
                    ids.iter().all(|id| [4, 5, 8, 13, 14].contains(id)),
                    "it discards Taken {ids:?}"
                );
                let before_ssrc = ids.split(|&id| id == 14).next().unwrap_or_default();
                ensure!(ssrc.is_none() || before_ssrc.contains(&5), "it hangs on Taken {ids:?}");
                self.is_pending = false;
                Some(Shown::Taken(ssrc))
            }
            DENY => {
                ensure!(ids == [2], "it discards Deny {ids:?}");
                let first = field(2).and_then(|value| value.get(2));
                ensure!(
                    first.is_some_and(u8::is_ascii_uppercase),
                    "it crashes on Deny {datagram:02x?}"
                );
                self.is_pending = false;
                cause.map(Shown::Denied)
            }
            REVOKE => {
                ensure!(ids == [2], "it discards Revoke {ids:?}");
                cause.map(Shown::Revoked)
            }
            IDLE => Some(Shown::Idle),
            QUEUE_POSITION => None,
            other => bail!("it knows no message of type {other}"),
        })
    }

    fn send(&self, subtype: u8, fields: &[u8]) -> Result<()> {
        let header = [0x80 | subtype, 204, 0, 2 + fields.len() as u8 / 4];
        let datagram = [&header, &self.ssrc.to_be_bytes(), b"MCPT", fields].concat();
        Ok(self.socket.send_to(&datagram, self.server).map(drop)?)
    }
}

fn fields(mut bytes: &[u8]) -> Vec<(u8, &[u8])> {
    let mut fields = Vec::new();
    while let [id, len, rest @ ..] = bytes {
        fields.push((*id, &rest[..usize::from(*len)]));
        bytes = &bytes[(2 + usize::from(*len)).next_multiple_of(4)..];
    }
    fields
}
