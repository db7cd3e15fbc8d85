//! Switchboards joined by trunks, on a simulated network and clock.

mod adapters;
mod clients;
mod embodiments;
mod net;
mod outages;
mod partners;
mod plane;
mod simulation;
