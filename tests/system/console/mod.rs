//! The console, in Chromium.

mod browser;
mod desk;
mod dispatching;
mod page;
mod playback;
mod read_only;
mod scale;
mod scene;
mod states;

pub use browser::PROGRAM as CHROMIUM;

pub fn register(suite: &mut crate::Suite) {
    dispatching::register(suite);
    playback::register(suite);
    read_only::register(suite);
    scale::register(suite);
    states::register(suite);
}
