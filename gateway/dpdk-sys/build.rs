//! Compiles the shim and generates the bindings.

#[cfg(not(feature = "link"))]
fn main() {}

#[cfg(feature = "link")]
fn main() {
    const HELP: &str = "the `dpdk` feature needs DPDK and libclang; run `cargo xtask setup --dpdk`";

    println!("cargo::rerun-if-changed=src");
    // DPDK's headers need the flags, such as `-march`, that its libraries were built with.
    let query = std::process::Command::new("pkg-config").args(["--cflags", "libdpdk"]).output();
    let flags = query.ok().filter(|query| query.status.success()).expect(HELP).stdout;
    let flags: Vec<&str> = str::from_utf8(&flags).expect(HELP).split_whitespace().collect();

    let mut shim = cc::Build::new();
    shim.file("src/shim.c").flags(&flags).opt_level(2).warnings_into_errors(true).compile("shim");
    pkg_config::Config::new().atleast_version("22.11").probe("libdpdk").expect(HELP);

    let bindings = bindgen::builder()
        .header("src/shim.h")
        .clang_args(&flags)
        .allowlist_function(
            "shim_.*|rte_eal_init|rte_strerror|rte_eth_dev_(count_avail|stop|close)|rte_eth_(promiscuous|allmulticast)_get",
        )
        .opaque_type("rte_.*")
        .layout_tests(false)
        .generate()
        .expect(HELP);
    let out_dir =
        std::path::PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindings.write_to_file(out_dir.join("bindings.rs")).expect("OUT_DIR is writable");
}
