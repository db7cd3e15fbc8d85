//! Embeds the kernel programs.

fn main() {
    floorcast_bpf_toolchain::embed("floorcast-ebpf", &["../../gateway-ebpf/src", "../plan/src"]);
}
