//! SIP and the directory, over real sockets and with other people's programs.

mod baresip;
mod calls;
mod client;
mod directory;
mod fragments;
mod kamailio;
mod keys;
mod limits;
mod linphone;
mod mcop;
mod names;
mod partners;
pub mod schemas;
pub mod site;
mod transports;
mod trust;

use std::io::Write;
use std::path::Path;
use std::process::Command;

use floorcast_rig::{Namespace, Program};

pub fn register(suite: &mut crate::Suite) {
    baresip::register(suite);
    calls::register(suite);
    client::register(suite);
    directory::register(suite);
    fragments::register(suite);
    kamailio::register(suite);
    keys::register(suite);
    limits::register(suite);
    linphone::register(suite);
    mcop::register(suite);
    names::register(suite);
    partners::register(suite);
    schemas::register(suite);
    transports::register(suite);
    trust::register(suite);
}

/// Says which of these programs is not installed, if any.
pub fn missing(programs: &[&str]) -> Option<String> {
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
    let is_absent = |name: &&str| !path.split(':').any(|dir| Path::new(dir).join(name).is_file());
    let absent = programs.iter().copied().find(is_absent);
    absent.map(|name| format!("{name} is not installed"))
}

/// A command line for a [`Program`] whose input stays open, for [`type_in`].
fn with_keyboard(host: &Namespace, line: &str) -> Command {
    let mut command = host.command("sh");
    command.args(["-c", &format!("mkfifo keyboard && exec {line} <>keyboard")]);
    command
}

fn type_in(program: &Program, line: &str) -> crate::Outcome {
    // Opened for reading too, it does not wait for a program that has ended.
    let mut keyboard =
        std::fs::File::options().read(true).write(true).open(program.file("keyboard"))?;
    Ok(keyboard.write_all(format!("{line}\n").as_bytes())?)
}
