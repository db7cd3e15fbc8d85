//! `cargo xtask test-hosts`: the tests of tests/hosts, under Debian's kernels in QEMU.

use std::env;
use std::ffi::OsString;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::kernels::{self, SERIES};
use crate::setup::{self, Need};
use crate::shell::cargo;
use crate::{failures, qemu, test_features};

/// What `cargo xtask test` runs, in one boot of the oldest kernel.
pub const USUAL_KERNEL: &str = "6.1";
const USUAL_ROWS: &str = "::e1000:: ::bond_lacp:: ::vrf::";
/// All copies in flight then fit a ring of 256, so none is lost however late QEMU drains it.
const USUAL_LISTENERS: &str = "64";

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Boot only this kernel.
    #[arg(long, value_parser = SERIES.map(|(series, _)| series))]
    kernel: Option<String>,
    /// Run the system tests in the guest, in place of the table of NICs.
    #[arg(long)]
    system: bool,
    /// Run only the rows, or the system tests, whose names contain one of these.
    filters: Vec<String>,
}

/// Search paths, for the tests.
pub struct Guests {
    /// Has QEMU.
    programs: OsString,
    /// Each kernel's folder.
    kernels: OsString,
}

pub fn test(Options { kernel, system, filters }: &Options) -> Result<()> {
    let guests = prepare(kernel.as_deref())?;
    if !*system {
        return failures::run(tests(&guests).env("FLOORCAST_ROWS", filters.join(" ")));
    }
    ensure!(filters.len() <= 1, "the system tests take one filter");
    setup::install(&[Need::Checkers, Need::Packaging])?;
    let line = format!("'{}' '{}'", system_tests()?, filters.concat());
    failures::run(tests(&guests).env("FLOORCAST_SYSTEM_TESTS", line))
}

/// Fetches QEMU, and one kernel or all.
pub fn prepare(only: Option<&str>) -> Result<Guests> {
    ensure!(env::consts::ARCH == "x86_64", "the guest runs this host's programs, and is x86-64");
    ensure!(setup::is_root(), "making namespaces and taps needs root");
    setup::install(&[Need::Network, Need::Qemu])?;
    let mut folders = Vec::new();
    for (series, package) in SERIES {
        if only.is_none_or(|wanted| wanted == series) {
            folders.push(kernels::prepare(package)?);
        }
    }
    Ok(Guests { programs: qemu::prepare()?, kernels: env::join_paths(folders)? })
}

pub fn run_usual_rows(guests: &Guests) -> Result<()> {
    let settings = [("FLOORCAST_ROWS", USUAL_ROWS), ("FLOORCAST_LISTENERS", USUAL_LISTENERS)];
    failures::run(tests(guests).envs(settings))
}

fn tests(Guests { programs, kernels }: &Guests) -> Command {
    let mut tests = cargo("test --locked --workspace --test hosts");
    tests.args(test_features()).env("PATH", programs).env("FLOORCAST_KERNELS", kernels);
    tests
}

/// Builds the system tests, and returns their program's path.
fn system_tests() -> Result<String> {
    let mut build = cargo("test --locked --workspace --test system --no-run");
    build.arg("--message-format=json-render-diagnostics").args(test_features());
    let built = build.stderr(Stdio::inherit()).output()?;
    ensure!(built.status.success(), "cannot build the system tests");
    let messages = String::from_utf8(built.stdout)?;
    let programs = messages.split(r#""executable":""#).skip(1);
    let mut paths = programs.filter_map(|rest| rest.split('"').next());
    Ok(paths.find(|path| path.contains("/system-")).context("cargo named no program")?.into())
}
