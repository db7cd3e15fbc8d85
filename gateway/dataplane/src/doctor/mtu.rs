//! Whether an interface's MTU suits IPv6, and XDP on its driver.

use super::Grade;

/// The largest MTU at which a frame and XDP's own room fit one page.
const ONE_PAGE: u32 = 3498;
/// The same for the 3 KB receive buffers of Intel's drivers.
const THREE_KILOBYTES: u32 = 3046;

/// What a driver's XDP can do with frames larger than its buffers.
#[derive(Debug, Clone, Copy)]
pub enum Xdp<'a> {
    /// It has no XDP.
    Absent,
    /// It spreads them over several.
    MultiBuffer,
    /// It refuses the program, or has not said. This is its name.
    OneBuffer(&'a str),
}

fn limit(driver: &str) -> Option<u32> {
    match driver {
        "ice" | "i40e" | "igb" => Some(THREE_KILOBYTES),
        "ixgbe" => Some(3050),
        "ena" | "mlx5_core" => Some(ONE_PAGE),
        _ => None,
    }
}

pub fn advise(name: &str, mtu: u32, xdp: Xdp<'_>) -> (Grade, String) {
    let lower_to = |most| format!("run `ip link set {name} mtu {most}`");
    if mtu < 1280 {
        return (Grade::Advice, format!("{mtu} is below IPv6's least; {}", lower_to(1500)));
    }
    let Xdp::OneBuffer(driver) = xdp else { return (Grade::Fine, mtu.to_string()) };
    match limit(driver) {
        Some(most) if mtu > most => (
            Grade::Advice,
            format!(
                "at {mtu} {driver} refuses XDP unless it has multi-buffer XDP; {}",
                lower_to(most)
            ),
        ),
        None if mtu > THREE_KILOBYTES => (
            Grade::Advice,
            format!(
                "at {mtu} some drivers refuse XDP; if this one does, {}",
                lower_to(THREE_KILOBYTES)
            ),
        ),
        _ => (Grade::Fine, mtu.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mtu_that_is_advised_is_one_that_the_driver_takes() {
        for (driver, most) in [("ixgbe", 3050), ("ice", 3046), ("ena", 3498), ("unknown", 3046)] {
            let xdp = Xdp::OneBuffer(driver);
            assert_eq!(advise("eth0", most, xdp).0, Grade::Fine);
            let (grade, text) = advise("eth0", most + 1, xdp);
            assert!(grade == Grade::Advice && text.ends_with(&format!("mtu {most}`")), "{text}");
        }
        for xdp in [Xdp::Absent, Xdp::MultiBuffer] {
            assert_eq!(advise("eth0", 9000, xdp).0, Grade::Fine);
            assert_eq!(advise("eth0", 1279, xdp).0, Grade::Advice);
        }
    }
}
