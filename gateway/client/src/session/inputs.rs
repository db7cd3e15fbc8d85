//! Everything that the client waits for, gathered into one queue.

use std::net::UdpSocket;
use std::sync::mpsc::SyncSender;
use std::thread;
use std::time::UNIX_EPOCH;

use floorcast_sip::{Incoming, Message};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::membership::Channels;
use crate::capture::Datagram;

pub enum Input {
    Voice(Datagram),
    Floor(Datagram),
    Sip(Box<Incoming>),
    /// A 2xx to our INVITE, which may be a repeat.
    Accepted(Message),
    /// The push-to-talk key.
    Key,
    Leave,
}

/// The threads that this starts end with the process.
pub fn listen(channels: &Channels, queue: SyncSender<Input>) -> anyhow::Result<()> {
    receive(channels.media.socket.try_clone()?, Input::Voice, queue.clone())?;
    receive(channels.floor.socket.try_clone()?, Input::Floor, queue.clone())?;
    let (mut signals, on_signal) = (Signals::new([SIGINT, SIGTERM, SIGHUP])?, queue.clone());
    thread::spawn(move || signals.forever().try_for_each(|_| on_signal.send(Input::Leave)).is_ok());
    thread::spawn(move || {
        let mut lines = std::io::stdin().lines().map_while(Result::ok);
        lines
            .try_for_each(|line| {
                queue.send(if line.trim() == "q" { Input::Leave } else { Input::Key })
            })
            .is_ok()
    });
    Ok(())
}

fn receive(
    socket: UdpSocket,
    input: fn(Datagram) -> Input,
    queue: SyncSender<Input>,
) -> anyhow::Result<()> {
    let to = socket.local_addr()?;
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let time = UNIX_EPOCH.elapsed().unwrap_or_default();
            if queue
                .send(input(Datagram { time, from, to, payload: buffer[..len].to_vec() }))
                .is_err()
            {
                break;
            }
        }
    });
    Ok(())
}
