//! `cargo xtask`: the project's chores. Each first installs what it needs, if it may.

mod setup;
mod shell;

use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context;
use clap::Parser;
use floorcast_bpf_toolchain::Toolchain;

use crate::setup::Purpose;
use crate::shell::{cargo, run, target_dir};

const SCRIPTS: [&str; 2] = [".ci/run", "tests/vm/run"];
const KERNEL_PACKAGES: [&str; 2] = ["floorcast-ebpf", "floorcast-bench-ebpf"];

#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Install the toolchain for the kernel programs.
    Setup,
    /// Build target/release/floorcast, with the kernel programs in it.
    Build,
    /// Check formatting and lints, and run every test.
    Test {
        /// Run only the tests whose names contain this, and no lints.
        filter: Option<String>,
    },
    /// Run each fuzz target for a while.
    Fuzz {
        /// For how long, each.
        #[arg(default_value_t = 30)]
        seconds: u32,
    },
    /// Run a group call in namespaces of its own. `demo --help` lists its options.
    #[command(disable_help_flag = true)]
    Demo(Rest),
    /// Measure the data planes. `bench --help` lists its options.
    #[command(disable_help_flag = true)]
    Bench(Rest),
}

#[derive(Debug, clap::Args)]
struct Rest {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

fn main() -> anyhow::Result<()> {
    match Chore::parse() {
        Chore::Setup => setup::install(Purpose::Build),
        Chore::Build => {
            setup::try_install(Purpose::Build);
            build("floorcast")
        }
        Chore::Test { filter } => {
            setup::install(Purpose::Test)
                .or_else(|error| setup::go_without(&format!("{error:#}")))?;
            if filter.is_none() {
                lint()?;
            }
            run(cargo("test --locked --workspace --no-fail-fast").args(filter))
        }
        Chore::Fuzz { seconds } => fuzz(seconds),
        Chore::Demo(rest) => launch("floorcast-demo", &rest),
        Chore::Bench(rest) => launch("floorcast-bench", &rest),
    }
}

/// One package at a time, so that the gateway gets the features that `cargo install` gives it.
fn build(package: &str) -> anyhow::Result<()> {
    run(cargo("build --locked --release --package").arg(package))
}

fn lint() -> anyhow::Result<()> {
    run(&mut cargo("fmt --all --check"))?;
    match Command::new("shellcheck").arg("--version").output() {
        Ok(_) => run(Command::new("shellcheck").args(SCRIPTS).current_dir(shell::root()))?,
        Err(_) => setup::go_without("the scripts cannot be linted")?,
    }
    run(&mut cargo("clippy --locked --workspace --all-targets -- -D warnings"))?;
    match Toolchain::find().ok().filter(Toolchain::can_lint) {
        Some(toolchain) => KERNEL_PACKAGES.iter().try_for_each(|package| {
            run(&mut toolchain.lint(package, &target_dir().join("kernel")))
        }),
        None => setup::go_without("the kernel programs cannot be linted"),
    }
}

fn fuzz(seconds: u32) -> anyhow::Result<()> {
    setup::install(Purpose::Test)?;
    if !cargo("fuzz --version").output()?.status.success() {
        run(&mut cargo("install cargo-fuzz --locked"))?;
    }
    let listed = cargo("fuzz list --fuzz-dir tests/fuzz").output()?.stdout;
    anyhow::ensure!(!listed.is_empty(), "cargo fuzz lists no targets");
    for target in String::from_utf8(listed)?.lines() {
        // The parsers are safe Rust, so they need no sanitizer, and with none a stable compiler will do.
        let mut fuzz = cargo("fuzz run --fuzz-dir tests/fuzz --sanitizer none --debug-assertions");
        run(fuzz.args([
            target,
            "--",
            &format!("-max_total_time={seconds}"),
            "-dict=tests/fuzz/words.dict",
            "-verbosity=0",
            "-print_final_stats=1",
        ]))?;
    }
    Ok(())
}

/// Builds a program that drives the gateway, and becomes it, so that it gets any Ctrl-C itself.
fn launch(package: &str, rest: &Rest) -> anyhow::Result<()> {
    setup::try_install(Purpose::Network);
    build("floorcast")?;
    build(package)?;
    let program = target_dir().join("release").join(package);
    Err(Command::new(&program).args(&rest.arguments).exec())
        .with_context(|| format!("cannot run {}", program.display()))
}
