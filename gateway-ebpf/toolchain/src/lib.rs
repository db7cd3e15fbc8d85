//! Finds a toolchain that can compile Rust to BPF, and builds kernel programs with it.
//!
//! Build scripts use this to embed the programs, and `xtask` to lint them and to see what it must
//! install.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

/// What adds the kernel data planes to a build that lacks them.
pub const REMEDY: &str =
    "run `cargo xtask setup` as root in floorcast's source tree, then build or install again";

/// Debian's compiler, which comes with a prebuilt `core` for BPF.
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const DEBIAN_CLIPPY: &str = "/usr/bin/clippy-driver";
const TARGET: &str = "bpfel-unknown-none";

/// A way to compile for BPF.
#[derive(Debug)]
pub struct Toolchain {
    compiler: Compiler,
    linker: PathBuf,
}

#[derive(Debug, PartialEq, Eq)]
enum Compiler {
    Debian,
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
}

/// Finds `bpf-linker` on the path, or where `cargo install` puts it.
pub fn linker() -> Option<PathBuf> {
    let home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| env::home_dir().map(|home| home.join(".cargo")));
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(home.map(|home| home.join("bin")));
    folders.map(|folder| folder.join("bpf-linker")).find(|file| file.is_file())
}

fn output(command: &mut Command) -> Option<PathBuf> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().into())
}

fn nightly(program: &str) -> Command {
    let mut command = Command::new("rustup");
    command.args(["run", "nightly", program]).env("RUSTUP_AUTO_INSTALL", "0");
    command
}

fn compiler() -> Option<Compiler> {
    let debian =
        output(Command::new(DEBIAN_RUSTC).args(["--print", "target-libdir", "--target", TARGET]));
    if debian.is_some_and(|libraries| libraries.is_dir()) {
        return Some(Compiler::Debian);
    }
    let sysroot = output(nightly("rustc").args(["--print", "sysroot"]))?;
    sysroot.join("lib/rustlib/src/rust").is_dir().then_some(Compiler::Nightly)
}

impl Toolchain {
    /// Finds a toolchain, or says what is missing.
    pub fn find() -> Result<Self, &'static str> {
        let compiler = compiler().ok_or("no Rust compiler for BPF was found")?;
        Ok(Self { compiler, linker: linker().ok_or("bpf-linker was not found")? })
    }

    /// Whether [`Self::lint`] can run.
    pub fn can_lint(&self) -> bool {
        self.compiler == Compiler::Nightly || Path::new(DEBIAN_CLIPPY).is_file()
    }

    /// The command that runs clippy on a package of kernel programs, with warnings denied.
    pub fn lint(&self, package: &str, target_dir: &Path) -> Command {
        let mut command = self.cargo("check", package, target_dir);
        let driver =
            if self.compiler == Compiler::Debian { DEBIAN_CLIPPY } else { "clippy-driver" };
        command.env("RUSTC_WORKSPACE_WRAPPER", driver).env("CLIPPY_ARGS", "-Dwarnings");
        command
    }

    /// Builds a package of kernel programs and returns the object.
    pub fn build(&self, package: &str, target_dir: &Path) -> Result<Vec<u8>, String> {
        let output =
            self.cargo("build", package, target_dir).output().map_err(|error| error.to_string())?;
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into_owned());
        }
        let object =
            target_dir.join(TARGET).join(format!("bpf/lib{}.so", package.replace('-', "_")));
        std::fs::read(&object).map_err(|error| format!("{}: {error}", object.display()))
    }

    fn cargo(&self, verb: &str, package: &str, target_dir: &Path) -> Command {
        let mut command = match self.compiler {
            Compiler::Debian => Command::new(env::var_os("CARGO").unwrap_or("cargo".into())),
            Compiler::Nightly => nightly("cargo"),
        };
        for inherited in
            ["RUSTC", "RUSTC_WRAPPER", "RUSTC_WORKSPACE_WRAPPER", "CLIPPY_ARGS", "RUSTFLAGS"]
        {
            command.env_remove(inherited);
        }
        command.args([
            verb,
            "--locked",
            "--package",
            package,
            "--profile",
            "bpf",
            "--target",
            TARGET,
        ]);
        match self.compiler {
            // aya-ebpf uses inline assembly, which is unstable for this target.
            Compiler::Debian => command.env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1"),
            Compiler::Nightly => command.arg("-Zbuild-std=core"),
        };
        let arch = env::var("CARGO_CFG_TARGET_ARCH").unwrap_or(env::consts::ARCH.into());
        let flags = [
            &format!("--cfg=bpf_target_arch=\"{arch}\""),
            &format!("-Clinker={}", self.linker.display()),
            "-Clink-arg=--btf",
            // Version 3 has the atomic exchanges.
            "-Ctarget-cpu=v3",
            // Otherwise a header is written a byte at a time. x86-64 and arm64 both allow it.
            "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
        ];
        command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        command.arg("--target-dir").arg(target_dir);
        command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."));
        command
    }
}

/// For a build script: writes the programs of `package` to `$OUT_DIR/programs.o`.
///
/// `sources` are the folders to watch. With no toolchain the file is empty, the build goes on with
/// a warning, and `FLOORCAST_BPF_ABSENT` says why at compile time. `FLOORCAST_BPF=off` forces that.
///
/// # Panics
///
/// If a toolchain is there and the programs do not compile.
pub fn embed(package: &str, sources: &[&str]) {
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    println!("cargo::rerun-if-env-changed=FLOORCAST_BPF");
    for source in sources {
        println!("cargo::rerun-if-changed={source}");
    }
    let is_off = env::var_os("FLOORCAST_BPF").is_some_and(|setting| setting == "off");
    let toolchain = if is_off { Err("FLOORCAST_BPF is off") } else { Toolchain::find() };
    let object = match toolchain {
        Ok(toolchain) => {
            // OUT_DIR is <target>/<profile>/build/<package>/out. All profiles share one build.
            let target_dir = out_dir.ancestors().nth(4).unwrap_or(&out_dir).join("kernel");
            toolchain.build(package, &target_dir).unwrap_or_else(|log| panic!("{package}:\n{log}"))
        }
        Err(reason) => {
            println!(
                "cargo::warning=building without the XDP and TC data planes: {reason}; {REMEDY}"
            );
            println!("cargo::rustc-env=FLOORCAST_BPF_ABSENT={reason}; {REMEDY}");
            // A file that is missing counts as changed, so a new toolchain is noticed.
            println!("cargo::rerun-if-changed={}", out_dir.join("look-again").display());
            Vec::new()
        }
    };
    std::fs::write(out_dir.join("programs.o"), object).expect("OUT_DIR is writable");
}
