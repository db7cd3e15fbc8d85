//! The Diameter link against the stand-ins, and both against independent programs.

mod bed;
mod free_diameter;
mod mb2;
mod outages;
mod rx;
mod tshark;
mod tunnel;
