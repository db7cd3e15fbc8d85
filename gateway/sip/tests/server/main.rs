//! The application server and the exchange, driven by SIP messages on a simulated clock.

mod affiliation;
mod alarm_log;
mod bindings;
mod clients;
mod compression;
mod device;
mod dialogs;
mod emergencies;
mod group_calls;
mod identity;
mod implicit_requests;
mod lab;
mod large_groups;
mod messages;
mod numbers;
mod offers;
mod partners;
mod plane;
mod posts;
mod pre_established;
mod private_calls;
mod reconnection;
mod regrouping;
mod simulation;
mod syntax;
