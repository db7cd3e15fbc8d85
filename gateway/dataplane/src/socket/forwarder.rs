//! The thread that carries voice through sockets, so that a large group never holds up the arbiter.

use std::io;
use std::thread::JoinHandle;

use nix::errno::Errno;
use nix::sys::epoll::{EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::{Receiver, Sender};
use crate::admission::Letter;
use crate::fast_path::Handovers;
use crate::mailbox::{self, Mailbox, Post};

/// Event data that is not a port.
const STOP: u64 = 1 << 16;
const HANDOVERS: u64 = STOP + 1;

#[derive(Debug)]
pub struct Forwarder {
    /// News for the arbiter.
    pub letters: Mailbox<Letter>,
    stop: EventFd,
    thread: Option<JoinHandle<()>>,
}

impl Forwarder {
    pub fn start(sender: Sender, handovers: Option<Box<dyn Handovers>>) -> io::Result<Self> {
        let stop = EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?;
        let poll = &sender.sockets.media_poll;
        poll.add(&stop, EpollEvent::new(EpollFlags::EPOLLIN, STOP))?;
        if let Some(handovers) = &handovers {
            poll.add(handovers.as_fd(), EpollEvent::new(EpollFlags::EPOLLIN, HANDOVERS))?;
        }
        let (post, letters) = mailbox::open()?;
        let work = move || forward(Receiver::new(sender), handovers, &post);
        let thread = std::thread::Builder::new().name("forwarder".into()).spawn(work)?;
        Ok(Self { letters, stop, thread: Some(thread) })
    }

    /// Whether the thread has ended by itself, which only a bug can make it do.
    pub fn has_died(&self) -> bool {
        self.thread.as_ref().is_some_and(JoinHandle::is_finished)
    }
}

fn forward(mut receiver: Receiver, mut handovers: Option<Box<dyn Handovers>>, post: &Post<Letter>) {
    let sockets = receiver.sender.sockets.clone();
    let mut events = [EpollEvent::empty(); 64];
    loop {
        let ready = match sockets.media_poll.wait(&mut events, EpollTimeout::NONE) {
            Ok(count) => &events[..count],
            Err(Errno::EINTR) => continue,
            Err(error) => return tracing::error!("the forwarder cannot wait for packets: {error}"),
        };
        for event in ready {
            match (event.data(), &mut handovers) {
                (STOP, _) => return,
                (HANDOVERS, Some(handovers)) => {
                    handovers.drain(&mut |row, seats, envelope, payload| {
                        receiver.sender.deliver_portion(row, seats, envelope, payload);
                    })
                }
                (port, _) => receiver.serve(port as u16, |letter| post.send(letter)),
            }
        }
        if std::mem::take(&mut receiver.has_alarm) {
            post.ring();
        }
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        if let (Ok(_), Some(thread)) = (self.stop.write(1), self.thread.take()) {
            _ = thread.join();
        }
    }
}
