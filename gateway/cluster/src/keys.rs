//! The keys in etcd, below the cluster's prefix. They are a stored format.

use std::net::IpAddr;

use crate::Tenure;

/// The version of the records, as the store's file has it.
pub const FORMAT: &str = "format";
/// What the nodes sign their notes with.
pub const SECRET: &str = "secret";
pub const LEASES: &str = "lease/";
pub const SHARED: &str = "shared/";

pub fn lease(post: IpAddr) -> String {
    format!("{LEASES}{post}")
}

/// A key and the value that it has for as long as a tenure lasts. Unlike the lease it does not
/// change with each renewal, so other writes can be made to depend on it.
pub fn fence(Tenure { post, epoch }: Tenure) -> (String, Vec<u8>) {
    (format!("epoch/{post}"), epoch.to_string().into())
}

pub fn records_of(post: IpAddr) -> String {
    format!("post/{post}/")
}

/// Whether a record belongs to every post.
pub fn is_shared(key: &str) -> bool {
    const TABLES: [&str; 7] =
        ["user", "group", "member", "staged", "affiliation", "clients", "reach"];
    key.split_once('/').is_some_and(|(table, _)| TABLES.contains(&table))
}
