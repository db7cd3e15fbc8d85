//! Finding out whether this kernel accepts the programs. Its version number does not say, since
//! distributions backport features.

use aya::EbpfLoader;
use aya::programs::{Program, ProgramError};

use super::PROGRAMS;
use super::attach::loaded;
use crate::{Doing, Unavailable};

/// Loads every program, with the smallest tables, and attaches none.
pub fn load_all() -> Result<(), Unavailable> {
    let mut programs = EbpfLoader::new().load(PROGRAMS).doing("create the kernel maps")?;
    programs.programs_mut().try_for_each(|(name, program)| {
        let outcome = match program {
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            Program::RawTracePoint(program) => program.load(),
            _ => Err(ProgramError::UnexpectedProgramType),
        };
        loaded(name, outcome)
    })
}
