//! Finds the two libraries.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "link")]
    for library in ["opencore-amrwb", "vo-amrwbenc"] {
        if let Err(error) = pkg_config::probe_library(library) {
            panic!("the `amr-wb` feature needs {library} (on Debian, lib{library}-dev): {error}");
        }
    }
}
