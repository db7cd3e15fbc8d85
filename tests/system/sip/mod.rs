//! SIP and the directory, over real sockets and with other people's programs.

mod baresip;
mod calls;
mod client;
mod directory;
mod kamailio;
mod keys;
mod limits;
mod partners;
mod site;
mod transports;
mod trust;

use std::path::Path;

pub fn register(suite: &mut crate::Suite) {
    baresip::register(suite);
    calls::register(suite);
    client::register(suite);
    directory::register(suite);
    kamailio::register(suite);
    keys::register(suite);
    limits::register(suite);
    partners::register(suite);
    transports::register(suite);
    trust::register(suite);
}

pub fn missing_peer() -> Option<String> {
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
    let is_absent = |name: &&str| !path.split(':').any(|dir| Path::new(dir).join(name).is_file());
    let absent = ["kamailio", "sipp", "baresip", "openssl"].into_iter().find(is_absent);
    absent.map(|name| format!("{name} is not installed"))
}
