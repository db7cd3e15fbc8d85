//! Everything that the client waits for, gathered into one queue.

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::UNIX_EPOCH;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::membership::{Channel, Membership};
use crate::capture::Datagram;

pub enum Input {
    Voice(Datagram),
    Floor(Datagram),
    /// The push-to-talk key.
    Key,
    Leave,
}

/// The threads that this starts end with the process.
pub fn listen(membership: &Membership) -> anyhow::Result<Receiver<Input>> {
    let (queue, inputs) = mpsc::sync_channel(1024);
    receive(&membership.media, Input::Voice, queue.clone())?;
    receive(&membership.floor, Input::Floor, queue.clone())?;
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
    Ok(inputs)
}

fn receive(
    channel: &Channel,
    input: fn(Datagram) -> Input,
    queue: SyncSender<Input>,
) -> anyhow::Result<()> {
    let (socket, gateway) = (channel.socket.try_clone()?, channel.gateway);
    let to = socket.local_addr()?;
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok((len, from)) = socket.recv_from(&mut buffer) {
            let time = UNIX_EPOCH.elapsed().unwrap_or_default();
            if from == gateway
                && queue
                    .send(input(Datagram { time, from, to, payload: buffer[..len].to_vec() }))
                    .is_err()
            {
                break;
            }
        }
    });
    Ok(())
}
