//! Pinning a daemon's programs, and giving them the traffic.

use std::os::fd::AsFd;
use std::path::Path;

use aya::programs::links::FdLink;

use super::Kernel;
use super::legacy;
use super::pins::{Generation, Shelf};
use super::succession::Succession;
use super::syscall::Pinned;
use crate::{Doing, Unavailable};

const INGRESS: &str = "ingress";

impl Kernel {
    /// Makes the programs outlive this process, with the XDP links that were handed on. On failure
    /// they will not, and the earlier ones have the traffic still.
    pub(super) fn pin(&mut self, succession: &Succession) -> Result<(), Unavailable> {
        let shelf = &succession.shelf;
        let generation = shelf.add_generation(self.pair.number(), legacy::layout());
        let generation = generation.doing(format_args!("pin programs in {shelf}"))?;
        let outcome = self.pin_in(shelf, &generation).and_then(|()| self.swap(succession));
        match outcome {
            Ok(()) => self.pair.outlives_us = true,
            Err(_) => {
                _ = generation.remove();
                let fresh = self.links.xdp.iter().map(|(index, _)| shelf.xdp_link(*index));
                fresh.for_each(|path| _ = std::fs::remove_file(path));
            }
        }
        outcome
    }

    fn pin_in(&mut self, shelf: &Shelf, generation: &Generation) -> Result<(), Unavailable> {
        let pin = |link: &mut Option<FdLink>, path: &Path| {
            *link = link
                .take()
                .map(|own| own.pin(path))
                .transpose()
                .doing("pin a link")?
                .map(Into::into);
            Ok(())
        };
        for (name, link) in &mut self.links.named {
            pin(link, &generation.path.join(name))?;
        }
        for (index, link) in &mut self.links.xdp {
            pin(link, &shelf.xdp_link(*index))?;
        }
        for (name, map) in legacy::MAPS.iter().zip(&self.heirlooms) {
            map.pin(generation.path.join(name)).doing("pin a map")?;
        }
        if let Some(ingress) =
            self.programs.program_mut("xdp_ingress").filter(|own| own.fd().is_ok())
        {
            ingress.pin(generation.path.join(INGRESS)).doing("pin a program")?;
        }
        generation.mark_live().doing("mark the programs as live")
    }

    /// Puts our program in each link that was handed on, or in none.
    fn swap(&self, succession: &Succession) -> Result<(), Unavailable> {
        let Some(ours) = self.programs.program("xdp_ingress").and_then(|own| own.fd().ok()) else {
            return Ok(());
        };
        let mut swapped = Vec::new();
        let outcome = self.links.handed_on.iter().try_for_each(|&index| {
            let link = Pinned::open(&succession.shelf.xdp_link(index))?;
            link.replace_program(ours.as_fd()).map(|()| swapped.push(link))
        });
        if outcome.is_err()
            && let Some(incumbent) = succession.incumbent()
            && let Ok(theirs) = Pinned::open(&incumbent.path.join(INGRESS))
        {
            swapped.iter().for_each(|link| _ = link.replace_program(theirs.as_fd()));
        }
        outcome.doing("replace the earlier XDP program")
    }
}
