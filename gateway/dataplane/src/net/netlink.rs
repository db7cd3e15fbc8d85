//! Blocking requests to rtnetlink, and its notifications.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

/// A route netlink socket, in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
    sequence: u32,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self { socket, buffer: Vec::with_capacity(64 << 10), sequence: 0 })
    }

    /// A socket for [`Self::notifications`] of these groups.
    pub fn subscribe(groups: &[u32]) -> io::Result<Self> {
        let netlink = Self::open()?;
        netlink.socket.set_non_blocking(true)?;
        netlink.socket.set_rx_buf_sz(4_i32 << 20)?;
        groups.iter().try_for_each(|&group| netlink.socket.add_membership(group))?;
        Ok(netlink)
    }

    /// Sends a request and collects its answers.
    pub fn request(&mut self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let (sequence, mut answers) = (self.sequence, Vec::new());
        loop {
            for answer in
                self.receive()?.flatten().filter(|answer| answer.header.sequence_number == sequence)
            {
                match answer.payload {
                    NetlinkPayload::InnerMessage(message) => answers.push(message),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Ok(answers),
                    _ => {}
                }
            }
        }
    }

    /// The notifications of one datagram; `None` stands for one that the parser does not know.
    /// `ENOBUFS` means that some were lost.
    pub fn notifications(&mut self) -> io::Result<Vec<Option<Message>>> {
        let inner = |message: Option<NetlinkMessage<Message>>| match message?.payload {
            NetlinkPayload::InnerMessage(message) => Some(message),
            _ => None,
        };
        Ok(self.receive()?.map(inner).collect())
    }

    fn receive(&mut self) -> io::Result<impl Iterator<Item = Option<NetlinkMessage<Message>>>> {
        self.buffer.clear();
        self.socket.recv(&mut self.buffer, 0)?;
        let mut rest = &self.buffer[..];
        Ok(std::iter::from_fn(move || {
            let len = u32::from_ne_bytes(*rest.first_chunk()?) as usize;
            let frame = rest.get(..len).filter(|frame| !frame.is_empty())?;
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            Some(NetlinkMessage::deserialize(frame).ok())
        }))
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
