//! Reading the arguments of DPDK's environment abstraction layer.

/// The devices that the arguments name, in their order. PCI addresses are written in full, as DPDK
/// and sysfs have them.
pub fn devices(arguments: &[String]) -> Vec<String> {
    let (mut words, mut found) = (arguments.iter().map(String::as_str), Vec::new());
    while let Some(word) = words.next() {
        let device = match word {
            "-a" | "--allow" | "--vdev" => words.next(),
            _ => ["--allow=", "--vdev=", "-a"].iter().find_map(|flag| word.strip_prefix(flag)),
        };
        if let Some(name) = device.and_then(|device| device.split(',').next()) {
            found.push(pci_address(name).unwrap_or_else(|| name.into()));
        }
    }
    found
}

/// `None` if it is the name of another kind of device.
pub fn pci_address(name: &str) -> Option<String> {
    let parts = name.strip_prefix("pci:").unwrap_or(name).split([':', '.']);
    let numbers: Option<Vec<u32>> = parts.map(|part| u32::from_str_radix(part, 16).ok()).collect();
    let [domain, bus, device, function] = match numbers?[..] {
        [bus, device, function] => [0, bus, device, function],
        [domain, bus, device, function] => [domain, bus, device, function],
        _ => return None,
    };
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn devices_come_in_the_order_of_the_arguments_however_they_are_written() {
        let text = "-l 3 -a 0000:AF:00.1,x=1 --allow=3:0.0 --vdev net_tap0,iface=a -a01:00.0 -a";
        let arguments: Vec<String> = text.split(' ').map(Into::into).collect();
        assert_eq!(
            devices(&arguments),
            ["0000:af:00.1", "0000:03:00.0", "net_tap0", "0000:01:00.0"]
        );
    }
}
