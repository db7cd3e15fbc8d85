//! The loads that contenders are compared on.

use std::iter::repeat_n;

#[derive(Debug, Clone)]
pub struct Case {
    pub name: String,
    /// The number of listeners in each group.
    pub groups: Vec<u16>,
    pub ipv6: bool,
    pub cores: usize,
}

impl Case {
    /// One group for each core.
    pub fn fan_out(listeners: u16, ipv6: bool, cores: usize) -> Self {
        let name = format!(
            "{listeners}{}{}",
            if ipv6 { ", IPv6" } else { "" },
            if cores > 1 { ", 2 cores" } else { "" }
        );
        Self { name, groups: vec![listeners; cores], ipv6, cores }
    }

    /// 100 groups and 2,700 listeners: many crews, some districts and one region.
    pub fn mix() -> Self {
        let sizes: Vec<u16> = [(10, 60), (30, 30), (100, 9), (300, 1)]
            .into_iter()
            .flat_map(|(size, count)| repeat_n(size, count))
            .collect();
        // A step that shares no factor with 100 spreads the large groups out.
        Self {
            name: "mix".into(),
            groups: (0..100).map(|index| sizes[index * 37 % 100]).collect(),
            ipv6: false,
            cores: 1,
        }
    }

    pub fn is_mix(&self) -> bool {
        self.groups.len() > self.cores
    }

    /// Whether delay is measured too.
    pub fn is_basic(&self) -> bool {
        !self.ipv6 && self.cores == 1
    }
}
