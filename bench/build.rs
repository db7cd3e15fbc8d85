//! Embeds the sinks.

fn main() {
    floorcast_bpf_toolchain::embed("floorcast-bench-ebpf", &["ebpf/src", "src/marking.rs"]);
}
