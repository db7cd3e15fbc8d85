//! A bounded queue between threads that epoll can wait for.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};

use nix::sys::eventfd::{EfdFlags, EventFd};

const CAPACITY: usize = 4096;

#[derive(Debug)]
pub struct Post<T>(SyncSender<T>, Arc<EventFd>);

/// Readable while it has something.
#[derive(Debug)]
pub struct Mailbox<T>(Receiver<T>, Arc<EventFd>);

pub fn open<T>() -> io::Result<(Post<T>, Mailbox<T>)> {
    let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
    let (sender, receiver) = mpsc::sync_channel(CAPACITY);
    Ok((Post(sender, bell.clone()), Mailbox(receiver, bell)))
}

impl<T> Post<T> {
    /// Returns `false` if the mailbox is full.
    pub fn send(&self, item: T) -> bool {
        self.0.try_send(item).is_ok() && self.1.write(1).is_ok()
    }

    /// Wakes the reader, with nothing to read.
    pub fn ring(&self) {
        // This fails only if it has been rung too often to count.
        _ = self.1.write(1);
    }
}

impl<T> Mailbox<T> {
    pub fn take(&self, most: usize) -> Vec<T> {
        _ = self.1.read();
        let items: Vec<T> = self.0.try_iter().take(most).collect();
        if items.len() == most {
            _ = self.1.write(1);
        }
        items
    }
}

impl<T> AsFd for Mailbox<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}
