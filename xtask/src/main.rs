//! `cargo xtask`: the project's chores. Each first installs what it needs, if it may.

mod apt;
mod failures;
mod hosts;
mod kernels;
mod package;
mod qemu;
mod release;
mod setup;
mod shell;

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::Context;
use clap::Parser;
use floorcast_bpf_toolchain::Toolchain;

use crate::setup::Need;
use crate::shell::{cargo, run, target_dir};

/// The arbiter's simulation and model check. They keep one CPU busy, beside the other tests.
const LONG_TESTS: &str = "floor::tests::";
const SCRIPTS: [&str; 5] =
    [".ci/run", "tests/hosts/init", "ops/debian/postinst", "ops/debian/prerm", "ops/debian/postrm"];
const KERNEL_PACKAGES: [&str; 2] = ["floorcast-ebpf", "floorcast-bench-ebpf"];

#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask")]
enum Chore {
    /// Install the toolchain for the kernel programs.
    Setup(Features),
    /// Build target/release/floorcast, with the kernel programs in it.
    Build(Features),
    /// Build a Debian package, in target/debian.
    Package(package::Options),
    /// Carry a call on XDP with the release package, and with `cargo install --git` of HEAD.
    CheckRelease,
    /// Check formatting and lints, and run every test.
    Test {
        /// Run only the tests whose names contain this, and no lints.
        filter: Option<String>,
    },
    /// Run the gateway on several NICs, bonds and VRFs, under Debian's kernels in QEMU.
    TestHosts(hosts::Options),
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
struct Features {
    /// With the DPDK data plane.
    #[arg(long)]
    dpdk: bool,
}

#[derive(Debug, clap::Args)]
struct Rest {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<String>,
}

fn main() -> anyhow::Result<()> {
    match Chore::parse() {
        Chore::Setup(Features { dpdk }) => setup::install(if dpdk { &[Need::Dpdk] } else { &[] }),
        Chore::Build(Features { dpdk }) => {
            setup::try_install(if dpdk { &[Need::Dpdk] } else { &[] });
            build("floorcast", dpdk)
        }
        Chore::Package(options) => package::make(&options).map(|deb| println!("{}", deb.display())),
        Chore::CheckRelease => release::check(),
        Chore::Test { filter } => test(filter),
        Chore::TestHosts(options) => hosts::test(&options),
        Chore::Fuzz { seconds } => fuzz(seconds),
        Chore::Demo(rest) => {
            setup::try_install(&[Need::Network]);
            launch("floorcast-demo", false, &rest)
        }
        Chore::Bench(rest) => {
            setup::try_install(&[Need::Network, Need::Dpdk, Need::Rtpengine]);
            launch("floorcast-bench", setup::has_dpdk(), &rest)
        }
    }
}

/// One package at a time, so that the gateway gets the features that `cargo install` gives it.
fn build(package: &str, dpdk: bool) -> anyhow::Result<()> {
    let has_codecs = package != "floorcast-demo";
    if has_codecs && !setup::has_amr_wb() {
        eprintln!("Building without AMR-WB, whose libraries are absent (see docs/mixing.md).");
    }
    run(cargo("build --locked --release --package")
        .arg(package)
        .args((has_codecs && setup::has_amr_wb()).then_some("--features=amr-wb"))
        .args(dpdk.then_some("--features=dpdk")))
}

/// The flag for every feature whose libraries are installed.
fn test_features() -> Option<&'static str> {
    match (setup::has_dpdk(), setup::has_amr_wb()) {
        (true, true) => Some("--all-features"),
        (true, false) => Some("--features=floorcast/dpdk"),
        (false, true) => Some("--features=floorcast/amr-wb"),
        (false, false) => None,
    }
}

fn test(filter: Option<String>) -> anyhow::Result<()> {
    let install = |needs: &[Need]| {
        setup::install(needs).or_else(|error| setup::go_without(&format!("{error:#}")))
    };
    std::thread::scope(|scope| {
        // On a new machine, other people's crates can be compiled meanwhile. Whatever fails here
        // for want of a package is built again below.
        if Toolchain::find().is_err() && setup::is_root() {
            let mut early = cargo("build --locked --workspace --all-features --tests --keep-going");
            scope.spawn(move || early.arg("--profile=test").stderr(Stdio::null()).status());
        }
        install(&[Need::Dpdk])
    })?;
    let features = test_features();
    if !setup::has_dpdk() {
        setup::go_without("DPDK is not installed, so its data plane is not tested")?;
    }
    let tests = || {
        let mut tests = cargo("test --locked --workspace --no-fail-fast --tests");
        tests.args(features);
        tests
    };
    // The compiler needs none of these, and they are a long download.
    let kernel = std::thread::scope(|scope| {
        let built = scope.spawn(|| run(tests().arg("--no-run")));
        install(&[Need::Network, Need::Checkers, Need::Packaging])?;
        let kernel = filter.is_none().then(|| hosts::prepare(Some(hosts::USUAL_KERNEL)));
        built.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(|()| kernel)
    })?;
    // Many tests wait for timers, so more run at once than there are CPUs.
    let threads = 1 + std::thread::available_parallelism()?.get();
    let threads = ["--".into(), format!("--test-threads={threads}")];
    let Some(kernel) = kernel else { return run(tests().args(filter).args(threads)) };
    lint(features)?;
    let mut long = tests();
    let long = long.args([LONG_TESTS, "--", "--test-threads=1"]).stderr(Stdio::null());
    std::thread::scope(|scope| {
        let long = scope.spawn(|| long.output());
        let others = failures::run(tests().args(threads).args(["--skip", LONG_TESTS]));
        let long = long.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let long_failures = failures::pass_on(&long.stdout[..])?;
        others?;
        anyhow::ensure!(long.status.success(), "a test in {LONG_TESTS} failed\n{long_failures}");
        Ok(())
    })?;
    // Last, so that the emulator has the CPUs to itself.
    match kernel {
        Ok(kernel) => hosts::run_usual_rows(&kernel),
        Err(error) => setup::go_without(&format!("nothing is run in QEMU: {error:#}")),
    }
}

fn lint(features: Option<&str>) -> anyhow::Result<()> {
    run(&mut cargo("fmt --all --check"))?;
    match Command::new("shellcheck").arg("--version").output() {
        Ok(_) => run(Command::new("shellcheck").args(SCRIPTS).current_dir(shell::root()))?,
        Err(_) => setup::go_without("the scripts cannot be linted")?,
    }
    match setup::console_checkers() {
        Ok(mut npm) => run(npm.args(["run", "check"]))?,
        Err(error) => setup::go_without(&format!("the console cannot be linted: {error:#}"))?,
    }
    let clippy = || {
        let mut clippy = cargo("clippy --locked --workspace");
        // Nothing is linked, so libFuzzer's C++ need not be compiled.
        clippy.env("CUSTOM_LIBFUZZER_PATH", shell::root().join("tests/fuzz"));
        clippy
    };
    run(clippy().arg("--all-targets").args(features).args(["--", "-D", "warnings"]))?;
    // What stands in for a feature that is off.
    run(clippy().args(["--lib", "--", "-D", "warnings"]))?;
    match Toolchain::find().ok().filter(Toolchain::can_lint) {
        Some(toolchain) => KERNEL_PACKAGES.iter().try_for_each(|package| {
            run(&mut toolchain.lint(package, &target_dir().join("kernel")))
        }),
        None => setup::go_without("the kernel programs cannot be linted"),
    }
}

fn fuzz(seconds: u32) -> anyhow::Result<()> {
    setup::install(&[Need::Checkers])?;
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
fn launch(package: &str, dpdk: bool, rest: &Rest) -> anyhow::Result<()> {
    build("floorcast", dpdk)?;
    build(package, dpdk)?;
    let program = target_dir().join("release").join(package);
    Err(Command::new(&program).args(&rest.arguments).exec())
        .with_context(|| format!("cannot run {}", program.display()))
}
