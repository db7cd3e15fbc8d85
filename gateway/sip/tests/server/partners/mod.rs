//! Several servers that are partners (TS 23.179, 10.6.2.4, 10.7.2.3, 10.9.1.4 and 10.12).

mod admission;
mod calls;
mod emergencies;
mod net;
mod outages;
mod private_calls;
mod regrouping;
