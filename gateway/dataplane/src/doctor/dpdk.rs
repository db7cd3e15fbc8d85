//! What DPDK needs of the host: huge pages, and its devices bound to a driver that hands them over.
//! Each check reads below a `root`, which is `/` but in tests.

use std::fs;
use std::path::Path;

use nix::unistd::{AccessFlags, access};

use crate::Unavailable;

/// Room for the rings and the buffers of a port.
const LEAST_MIB: u64 = 64;

pub fn huge_pages(root: &Path) -> Result<String, Unavailable> {
    let pools = fs::read_dir(root.join("sys/kernel/mm/hugepages")).into_iter().flatten().flatten();
    let mib_of = |pool: fs::DirEntry| {
        let name = pool.file_name();
        let size: u64 =
            name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = fs::read_to_string(pool.path().join("nr_hugepages")).ok()?;
        Some(size * count.trim().parse::<u64>().ok()? / 1024)
    };
    match pools.filter_map(mib_of).sum() {
        mib @ LEAST_MIB.. => Ok(format!("{mib} MiB are reserved")),
        mib => {
            Err(Unavailable(format!("{mib} MiB are reserved; run `sysctl -w vm.nr_hugepages=256`")))
        }
    }
}

pub fn pci_device(root: &Path, address: &str) -> Result<String, Unavailable> {
    let device = root.join("sys/bus/pci/devices").join(address);
    if !device.exists() {
        return Err(Unavailable("there is no such PCI device; `lspci -D` lists them".into()));
    }
    let target = |link: &str| {
        let path = fs::read_link(device.join(link)).ok()?;
        Some(path.file_name()?.to_string_lossy().into_owned())
    };
    match target("driver").as_deref().unwrap_or("no driver") {
        "vfio-pci" => {
            let group = target("iommu_group").unwrap_or_default();
            let may_open = |name: &String| {
                access(&root.join("dev/vfio").join(name), AccessFlags::R_OK | AccessFlags::W_OK)
                    .is_ok()
            };
            if [group.clone(), format!("noiommu-{group}")].iter().any(may_open) {
                return Ok("it is bound to vfio-pci".into());
            }
            Err(Unavailable(format!(
                "/dev/vfio/{group} cannot be opened; give it to the daemon's user"
            )))
        }
        // DPDK shares Mellanox's devices with their kernel drivers.
        driver @ ("uio_pci_generic" | "igb_uio" | "mlx4_core" | "mlx5_core") => {
            Ok(format!("it is bound to {driver}"))
        }
        driver => Err(Unavailable(format!(
            "it is bound to {driver}; turn the IOMMU on, and run `modprobe vfio-pci` and \
             `dpdk-devbind.py -b vfio-pci {address}`"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn write(root: &Path, path: &str, text: &str) {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), text).unwrap();
    }

    #[test]
    fn huge_pages_of_every_size_count() {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path();
        write(root, "sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages", "8\n");
        assert!(huge_pages(root).unwrap_err().0.starts_with("16 MiB"));
        write(root, "sys/kernel/mm/hugepages/hugepages-1048576kB/nr_hugepages", "1\n");
        assert!(huge_pages(root).unwrap().starts_with("1040 MiB"));
    }

    #[test]
    fn a_device_must_be_there_be_bound_and_have_a_group_that_opens() {
        let (dir, address) = (tempfile::tempdir().unwrap(), "0000:01:00.0");
        let root = dir.path();
        let complaint = || pci_device(root, address).unwrap_err().0;
        assert!(complaint().contains("no such PCI device"));
        let device = root.join("sys/bus/pci/devices").join(address);
        fs::create_dir_all(&device).unwrap();
        symlink("../../drivers/ixgbe", device.join("driver")).unwrap();
        assert!(complaint().contains("bound to ixgbe"));
        fs::remove_file(device.join("driver")).unwrap();
        symlink("../../drivers/vfio-pci", device.join("driver")).unwrap();
        symlink("../../iommu_groups/7", device.join("iommu_group")).unwrap();
        assert!(complaint().contains("/dev/vfio/7"));
        write(root, "dev/vfio/7", "");
        pci_device(root, address).unwrap();
    }
}
