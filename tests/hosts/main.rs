//! The real binary on Debian's kernels and their drivers, in QEMU.
//!
//! `cargo xtask test-hosts` fetches the kernels, and names their folders in `FLOORCAST_KERNELS`.

mod checks;
mod machine;
mod site;
mod switch;
mod table;

use std::cell::RefCell;
use std::env;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail};
use libtest_mimic::{Arguments, Trial};

use crate::machine::Machine;
use crate::site::Site;
use crate::table::{ROWS, Row};

thread_local! {
    /// The guest of the last row, and its kernel. After a failure the next row boots another.
    static GUEST: RefCell<Option<(PathBuf, Machine)>> = const { RefCell::new(None) };
}

fn run(kernel: PathBuf, row: &'static Row, plane: &'static str) -> Result<()> {
    let mut machine = match GUEST.take().filter(|(booted, _)| *booted == kernel) {
        Some((_, machine)) => machine,
        None => Machine::boot(&kernel)?,
    };
    let mut site = Site::new(&mut machine, row, plane)?;
    if let Err(error) = (row.check)(&mut site) {
        bail!("{error:#}\n{}", site.report());
    }
    site.clear()?;
    GUEST.set(Some((kernel, machine)));
    Ok(())
}

/// `line` is the system tests' program and its arguments.
fn run_system_tests(kernel: &Path, line: &str) -> Result<()> {
    // That one builds the package, and the guest cannot write to the checkout.
    let line = format!("CI=true {line} --color never --skip survival::package::the_service");
    Machine::boot(kernel)?.show(&line)
}

fn trial(name: String, test: impl FnOnce() -> Result<()> + Send + 'static) -> Trial {
    Trial::test(name, || test().map_err(|error| format!("{error:#}").into()))
}

fn main() -> ExitCode {
    floorcast_rig::raise_descriptor_limit().unwrap();
    let mut trials = Vec::new();
    let Some(kernels) = env::var_os("FLOORCAST_KERNELS") else {
        eprintln!("SKIPPED: the tests in QEMU, which `cargo xtask test-hosts` runs");
        return ExitCode::SUCCESS;
    };
    for kernel in env::split_paths(&kernels) {
        let release = kernel.file_name().unwrap_or_default().to_string_lossy();
        let series = release.split('.').take(2).collect::<Vec<_>>().join(".");
        if let Ok(line) = env::var("FLOORCAST_SYSTEM_TESTS") {
            trials
                .push(trial(format!("{series}::system"), move || run_system_tests(&kernel, &line)));
            continue;
        }
        for row in ROWS {
            let (kernel, plane) = (kernel.clone(), row.planes[usize::from(series != "6.1")]);
            trials.push(trial(format!("{series}::{}::{plane}", row.name), move || {
                run(kernel, row, plane)
            }));
        }
    }
    // The harness takes only one filter.
    if let Some(words) = env::var("FLOORCAST_ROWS").ok().filter(|words| !words.is_empty()) {
        trials.retain(|trial| words.split(' ').any(|word| trial.name().contains(word)));
        assert!(!trials.is_empty(), "no row has any of these in its name: {words}");
    }
    // Rows take turns in one guest, which lives as long as the thread that started it.
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    let conclusion = libtest_mimic::run(&arguments, trials);
    GUEST.take();
    conclusion.exit_code()
}
