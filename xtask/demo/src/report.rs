//! What the demo prints.

use floorcast_rig::Gateway;
use serde_json::Value;

#[derive(Debug, Default)]
pub struct Timeline {
    started_ms: Option<u64>,
}

impl Timeline {
    pub fn show(&mut self, event: &Value) {
        let time_ms = event["time_ms"].as_u64().unwrap_or_default();
        let seconds =
            time_ms.saturating_sub(*self.started_ms.get_or_insert(time_ms)) as f64 / 1000.0;
        let [kind, user, reason] =
            ["event", "user", "reason"].map(|field| event[field].as_str().unwrap_or_default());
        let reason = if kind == "released" && reason == "release" || reason.is_empty() {
            String::new()
        } else {
            format!("({reason})")
        };
        println!("{}", format!("  {seconds:6.3} s  {kind:<9} {user} {reason}").trim_end());
    }
}

/// `heard` has each listener's count of packets.
pub fn totals(gateway: &Gateway, heard: &[usize]) -> anyhow::Result<()> {
    let (least, most) = (heard.iter().min().unwrap_or(&0), heard.iter().max().unwrap_or(&0));
    let range = if least == most { format!("{least} each") } else { format!("{least} to {most}") };
    println!("  listeners  sent 0 packets, heard {range}");

    println!(
        "\nWhich path carried it\n  {:<10} {:>9} {:>10} {:>10} {:>8}",
        "", "voice in", "voice out", "floor out", "dropped"
    );
    for (path, counts) in gateway.get("/v1/status")?["paths"].as_object().into_iter().flatten() {
        let [voice_in, voice_out, floor_out] = ["/received/voice", "/sent/voice", "/sent/floor"]
            .map(|counter| counts.pointer(counter).and_then(Value::as_u64).unwrap_or(0));
        let dropped: u64 = counts["dropped"]
            .as_object()
            .into_iter()
            .flatten()
            .filter_map(|(_, count)| count.as_u64())
            .sum();
        println!("  {path:<10} {voice_in:>9} {voice_out:>10} {floor_out:>10} {dropped:>8}");
    }
    Ok(())
}
