//! The least that a user-space relay can do: a thread for each group, which receives a packet and
//! gives all its copies to `sendmmsg`, with no gate, no lookup and no counters.

use std::io::IoSlice;
use std::net::UdpSocket;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::thread::JoinHandle;

use nix::sys::socket::{MsgFlags, MultiHeaders, Shutdown, SockaddrStorage, sendmmsg, shutdown};

use super::{Ends, Relay, Talkers};
use crate::sink;

/// `UIO_MAXIOV`, the most messages of one call.
const MOST_MESSAGES: usize = 1024;

pub struct Plain {
    ends: Ends,
    groups: Vec<(UdpSocket, JoinHandle<()>)>,
}

impl Plain {
    pub(super) fn new(ends: Ends) -> Self {
        Self { ends, groups: Vec::new() }
    }
}

impl Relay for Plain {
    fn add_group(&mut self, listeners: Range<u16>) -> anyhow::Result<Talkers> {
        let socket = self.ends.network.gateway.bind((self.ends.gateway(), 0))?;
        socket.set_read_timeout(None)?;
        let (own, talker) = (socket.try_clone()?, self.ends.talker(socket.local_addr()?.port())?);
        let addresses: Vec<Option<SockaddrStorage>> =
            listeners.map(|index| Some(sink::listener(index, self.ends.ipv6).into())).collect();
        let thread = std::thread::spawn(move || {
            let (mut buffer, mut headers) =
                ([0; 2048], MultiHeaders::preallocate(addresses.len().min(MOST_MESSAGES), None));
            while let Ok(len @ 1..) = own.recv(&mut buffer) {
                let payload = [IoSlice::new(&buffer[..len])];
                for batch in addresses.chunks(MOST_MESSAGES) {
                    let payloads = std::iter::repeat_n(&payload, batch.len());
                    _ = sendmmsg(
                        own.as_raw_fd(),
                        &mut headers,
                        payloads,
                        batch,
                        [],
                        MsgFlags::empty(),
                    );
                }
            }
        });
        self.groups.push((socket, thread));
        Ok(Talkers::Fixed(talker))
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        for (socket, thread) in self.groups.drain(..) {
            // This reports an unconnected socket, but wakes its reader all the same.
            _ = shutdown(socket.as_raw_fd(), Shutdown::Both);
            _ = thread.join();
        }
    }
}
