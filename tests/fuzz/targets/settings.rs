//! The configuration file, API bodies, and the text encodings and values in them.
#![no_main]
#![expect(unused, reason = "the daemon's modules are borrowed whole, and only read from")]

#[path = "../../../gateway/src/config/mod.rs"]
mod config;
#[path = "../../../gateway/src/import/mod.rs"]
mod import;

use clap::Parser;
use floorcast_client::text;
use floorcast_core::spec::{CallSpec, LegSpec};
use floorcast_dataplane::{MediaAddress, PortRange};

#[derive(Parser)]
struct Cli {
    #[command(flatten)]
    arguments: config::Arguments,
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(file) = import::Import::read(bytes, import::Options::default()) {
        _ = file.plan(&floorcast_core::directory::Directory::default());
    }
    let Ok(text) = text::decode(bytes) else { return };
    _ = (
        text.parse::<MediaAddress>(),
        text.parse::<PortRange>(),
        serde_json::from_str::<LegSpec>(&text),
    );
    if let Ok(call) = serde_json::from_str::<CallSpec>(&text) {
        assert_eq!(
            serde_json::from_value::<CallSpec>(serde_json::to_value(&call).unwrap()).unwrap(),
            call
        );
    }
    // These keys would have the loader open a file of the fuzzer's choosing.
    if !text.contains("token") && !text.contains("tls") {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        _ = config::Config::load(
            Cli::parse_from(["run".as_ref(), "--config".as_ref(), file.path().as_os_str()])
                .arguments,
        );
    }
});
