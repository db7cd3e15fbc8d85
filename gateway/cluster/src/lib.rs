//! Several hosts on etcd.
//!
//! A *post* is a media address with the calls on it. A [`Warden`] takes a free post for its node,
//! and says for how long the node may act for it. A [`Mirror`] keeps the post's records in etcd for
//! a successor, and brings in the directory that all posts share.
#![forbid(unsafe_code)]

mod etcd;
mod keys;
mod mirror;
mod notes;
mod tenancy;
mod warden;

pub use etcd::{Access, Etcd};
pub use floorcast_store::Error;
pub use keys::is_shared;
pub use mirror::{DirectoryNews, Mirror, Stock};
pub use tenancy::{Lease, Tenure};
pub use warden::{Standing, Warden, evict};

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
