//! The browser's own host, whose loopback leads to a gateway's.
//!
//! Chromium aborts its requests whenever its host gains or loses an address. A gateway's host does
//! that when a link-local address leaves duplicate detection, and when a standby takes over.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use anyhow::Result;
use floorcast_rig::Namespace;
use socket2::SockRef;

pub struct Desk {
    pub host: Namespace,
    listener: TcpListener,
}

impl Desk {
    /// A connection to `api` at the desk is carried to `api` on `far`.
    pub fn new(far: &Namespace, api: SocketAddr) -> Result<Self> {
        let host = Namespace::new()?;
        let listener = host.within(|| TcpListener::bind(api))?;
        let (accepting, far) = (listener.try_clone()?, far.clone());
        thread::spawn(move || {
            for browser in accepting.incoming().map_while(Result::ok) {
                // A gateway that is away is to the browser a connection that closes.
                _ = far.within(|| TcpStream::connect(api)).and_then(|gateway| {
                    carry(&browser, &gateway)?;
                    carry(&gateway, &browser)
                });
            }
        });
        Ok(Self { host, listener })
    }
}

impl Drop for Desk {
    /// This fails the `accept` that its thread waits in.
    fn drop(&mut self) {
        _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn carry(from: &TcpStream, to: &TcpStream) -> std::io::Result<()> {
    let (mut from, mut to) = (from.try_clone()?, to.try_clone()?);
    to.set_nodelay(true)?;
    thread::spawn(move || {
        _ = std::io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}
