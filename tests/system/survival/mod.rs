//! Calls outlive the daemon.

pub mod dialogs;
mod fixture;
mod kills;
mod package;
mod reloading;
mod restarts;
mod site;
mod storage;

pub fn register(suite: &mut crate::Suite) {
    dialogs::register(suite);
    fixture::register(suite);
    kills::register(suite);
    package::register(suite);
    reloading::register(suite);
    restarts::register(suite);
    storage::register(suite);
}
