//! Debian's kernels, unpacked under target/ and made ready for QEMU. None is installed.

use std::collections::HashMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::apt;
use crate::shell::{root, run, target_dir};

/// Each series, and the package that depends on its latest release.
pub const SERIES: [(&str, &str); 2] =
    [("6.1", "linux-image-amd64"), ("6.12", "linux-image-6.12-amd64")];
/// What the guest loads, with whatever these depend on. Some kernels have some built in.
const MODULES: &str = "virtio_pci 9pnet_virtio 9p virtio_net e1000 vmxnet3 veth tun 8021q bridge \
    macvlan bonding vrf cls_bpf cls_u32 sch_ingress sch_tbf sch_prio sch_htb sch_fq_codel \
    vfio_iommu_type1 vfio_pci";

/// Returns a folder with the `vmlinuz` of a meta-package's kernel, and an `initrd` for it.
pub fn prepare(meta_package: &str) -> Result<PathBuf> {
    let package = latest(meta_package).or_else(|_| {
        apt::update();
        latest(meta_package)
    })?;
    let release = package.trim_start_matches("linux-image-");
    let dir = target_dir().join("kernels").join(release);
    let unpacked = dir.join("unpacked");
    // It is put in place last, so a download that was cut short is made again.
    if !dir.join("vmlinuz").is_file() {
        apt::unpack(&[&package], &unpacked)?;
        fs::rename(unpacked.join(format!("boot/vmlinuz-{release}")), dir.join("vmlinuz"))?;
    }

    let tree = dir.join("initrd.d");
    renew(&tree)?;
    for folder in ["bin", "host", "modules"] {
        fs::create_dir(tree.join(folder))?;
    }
    fs::copy("/bin/busybox", tree.join("bin/busybox")).context("cannot copy /bin/busybox")?;
    fs::copy(root().join("tests/hosts/init"), tree.join("init"))?;
    let mut modules = Modules { files: HashMap::new(), to: tree.join("modules"), count: 0 };
    modules.find(&unpacked)?;
    MODULES.split_whitespace().try_for_each(|name| modules.add(name))?;
    let mut pack = Command::new("sh");
    pack.args(["-c", "find . | cpio --quiet --create --format=newc"]).current_dir(&tree);
    run(pack.stdout(File::create(dir.join("initrd"))?))?;
    Ok(dir)
}

fn latest(meta_package: &str) -> Result<String> {
    let output = Command::new("apt-cache").args(["depends", meta_package]).output();
    let text = String::from_utf8(output.context("cannot run apt-cache")?.stdout)?;
    let package = text.lines().find_map(|line| line.trim().strip_prefix("Depends: "));
    package.map(str::to_owned).with_context(|| format!("apt does not know {meta_package}"))
}

/// Makes an empty folder.
fn renew(dir: &Path) -> Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir)?;
    }
    Ok(fs::create_dir_all(dir)?)
}

/// Copies modules, numbered in the order of loading. `depmod` would decompress all 4,000 for that.
struct Modules {
    /// Those not copied yet, by name.
    files: HashMap<String, PathBuf>,
    to: PathBuf,
    count: usize,
}

impl Modules {
    fn find(&mut self, dir: &Path) -> Result<()> {
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                self.find(&entry.path())?;
            } else if let Some((name, _)) = entry.file_name().to_string_lossy().split_once(".ko") {
                self.files.insert(name.replace('-', "_"), entry.path());
            }
        }
        Ok(())
    }

    fn add(&mut self, name: &str) -> Result<()> {
        let Some(path) = self.files.remove(&name.replace('-', "_")) else { return Ok(()) };
        let reader = if path.extension().is_some_and(|own| own == "xz") { "xzcat" } else { "cat" };
        let module = Command::new("/bin/busybox").arg(reader).arg(&path).output()?;
        ensure!(module.status.success(), "cannot read {}", path.display());
        // The strings of its `.modinfo` section.
        let mut strings = module.stdout.split(|&byte| byte == 0);
        let needs = strings.find_map(|string| string.strip_prefix(b"depends=")).unwrap_or_default();
        str::from_utf8(needs)?.split(',').try_for_each(|need| self.add(need))?;
        self.count += 1;
        Ok(fs::write(self.to.join(format!("{:02}-{name}.ko", self.count)), &module.stdout)?)
    }
}
