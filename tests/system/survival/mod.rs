//! Calls outlive the daemon.

pub mod dialogs;
mod fixture;
pub mod imports;
mod keys;
mod kills;
mod package;
mod reloading;
mod restarts;
mod site;
mod storage;
mod tracepoint;

pub fn register(suite: &mut crate::Suite) {
    dialogs::register(suite);
    fixture::register(suite);
    imports::register(suite);
    keys::register(suite);
    kills::register(suite);
    package::register(suite);
    reloading::register(suite);
    restarts::register(suite);
    storage::register(suite);
    tracepoint::register(suite);
}
