//! `cargo xtask package`: the Debian package, from the program and the files in ops/.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::setup::{self, Need};
use crate::shell::{root, run, target_dir};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PROGRAM: &str = "usr/bin/floorcast";
const DOC: &str = "usr/share/doc/floorcast";
const MAN: &str = "usr/share/man/man1";
/// Each file's source in ops/, its place and its mode.
const FILES: [(&str, &str, u32); 10] = [
    ("alerts.yml", "usr/share/floorcast/alerts.yml", 0o644),
    ("dashboard.json", "usr/share/floorcast/dashboard.json", 0o644),
    ("dpdk.conf", "usr/share/floorcast/dpdk.conf", 0o644),
    ("floorcast.toml", "etc/floorcast/floorcast.toml", 0o644),
    ("floorcast.service", "lib/systemd/system/floorcast.service", 0o644),
    ("debian/sysusers.conf", "usr/lib/sysusers.d/floorcast.conf", 0o644),
    ("debian/conffiles", "DEBIAN/conffiles", 0o644),
    ("debian/postinst", "DEBIAN/postinst", 0o755),
    ("debian/prerm", "DEBIAN/prerm", 0o755),
    ("debian/postrm", "DEBIAN/postrm", 0o755),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/floorcast"),
    ("zsh", "usr/share/zsh/vendor-completions/_floorcast"),
    ("fish", "usr/share/fish/vendor_completions.d/floorcast.fish"),
];

#[derive(Debug, Default, clap::Args)]
pub struct Options {
    /// Package this program, and build nothing.
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where to leave the package. [default: target/debian]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// The files of the package, as they will be installed.
struct Tree(PathBuf);

/// Returns the package's path.
pub fn make(Options { binary, out }: &Options) -> Result<PathBuf> {
    if binary.is_none() {
        // Unlike `build`, this does not go on without the kernel programs.
        setup::install(&[Need::Packaging])?;
        ensure!(
            std::env::var_os("FLOORCAST_BPF").is_none_or(|own| own != "off"),
            "FLOORCAST_BPF is off"
        );
        crate::build("floorcast", false)?;
    }
    let binary = binary.clone().unwrap_or_else(|| target_dir().join("release/floorcast"));
    let out = std::path::absolute(out.clone().unwrap_or_else(|| target_dir().join("debian")))?;
    let tree = Tree(out.join("floorcast.staging"));
    _ = fs::remove_dir_all(&tree.0);

    run(Command::new("install").arg("-Ds").arg(&binary).arg(tree.0.join(PROGRAM)))?;
    for (source, place, mode) in FILES {
        tree.write(place, read(&format!("ops/{source}"))?, mode)?;
    }
    for (shell, place) in COMPLETIONS {
        tree.write(place, tree.shell(&format!("{PROGRAM} completions {shell}"))?, 0o644)?;
    }
    let maintainer = std::env::var("DEBEMAIL");
    let maintainer =
        maintainer.as_deref().unwrap_or("The floorcast authors <floorcast@example.org>");
    tree.document(maintainer)?;
    let architecture = tree.shell("dpkg --print-architecture")?.trim().to_owned();
    tree.describe(&architecture, maintainer)?;

    let deb = out.join(format!("floorcast_{VERSION}_{architecture}.deb"));
    let mut build = Command::new("dpkg-deb");
    run(build.args(["--root-owner-group", "--build"]).args([&tree.0, &deb]).stdout(Stdio::null()))?;
    fs::remove_dir_all(&tree.0)?;
    Ok(deb)
}

fn read(source: &str) -> Result<String> {
    fs::read_to_string(root().join(source)).with_context(|| format!("cannot read {source}"))
}

impl Tree {
    fn write(&self, place: &str, content: impl AsRef<[u8]>, mode: u32) -> Result<()> {
        let path = self.0.join(place);
        fs::create_dir_all(path.parent().unwrap_or(Path::new(".")))?;
        fs::write(&path, content)?;
        Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
    }

    /// Runs commands at the top of the tree, and returns what they print.
    fn shell(&self, script: &str) -> Result<String> {
        let mut command = Command::new("sh");
        command.args(["-ec", &format!("umask 022; {script}")]).current_dir(&self.0);
        let output = command.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "`{script}` failed");
        Ok(String::from_utf8(output.stdout)?)
    }

    fn document(&self, maintainer: &str) -> Result<()> {
        let indented = |line: &str| format!(" {}\n", if line.is_empty() { "." } else { line });
        let mit: String = read("LICENSE-MIT")?.lines().map(indented).collect();
        let copyright = read("ops/debian/copyright")?.replace("{mit}\n", &mit);
        self.write(&format!("{DOC}/copyright"), &copyright, 0o644)?;
        let date = self.shell("date -uR -d \"@${SOURCE_DATE_EPOCH:-$(date +%s)}\"")?;
        let entry = format!("  * Release {VERSION}.\n\n -- {maintainer}  {date}");
        let changelog = format!("floorcast ({VERSION}) stable; urgency=medium\n\n{entry}");
        self.write(&format!("{DOC}/changelog"), &changelog, 0o644)?;
        for page in fs::read_dir(root().join("docs"))? {
            let page = page?;
            let place = format!("{DOC}/{}", page.file_name().display());
            self.write(&place, fs::read(page.path())?, 0o644)?;
        }
        let script =
            format!("mkdir -p {MAN}; {PROGRAM} manual {MAN}; gzip -9n {MAN}/* {DOC}/changelog");
        self.shell(&script).map(drop)
    }

    fn describe(&self, architecture: &str, maintainer: &str) -> Result<()> {
        // dpkg-shlibdeps works only where there is a debian/control.
        let libraries = self.shell(&format!(
            "mkdir debian; : > debian/control; dpkg-shlibdeps -O {PROGRAM}; rm -r debian"
        ))?;
        let size = self.shell("du -sk --apparent-size --exclude=DEBIAN . | cut -f1")?;
        let control = read("ops/debian/control")?
            .replace("{version}", VERSION)
            .replace("{architecture}", architecture)
            .replace("{maintainer}", maintainer)
            .replace("{size}", size.trim())
            .replace("{libraries}", libraries.trim().trim_start_matches("shlibs:Depends="));
        self.write("DEBIAN/control", &control, 0o644)?;
        self.shell("find lib usr -type f | sort | xargs md5sum > DEBIAN/md5sums")?;
        self.shell("find . -type d -exec chmod 00755 {} +").map(drop)
    }
}
