//! Thin bindings to the system's DPDK. Much of its interface is inline functions and macros, which
//! `shim.c` makes callable.
#![cfg(feature = "link")]
#![expect(missing_docs, reason = "bindgen writes the items")]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
