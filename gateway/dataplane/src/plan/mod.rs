//! Writing the plan.

mod course;
mod departures;
mod memory;
mod pool;
mod ports;
mod seating;
mod writer;

pub use memory::{Capacity, Memory, Table};
pub use ports::Ports;
pub use writer::Writer;
