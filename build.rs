//! Builds the Vulkan layer, which is this package as a cdylib, for the program to embed.

use std::env;
use std::path::PathBuf;
use std::process::Command;

/// The sources that decide what the layer does.
const INPUTS: &[&str] = &[
    "protocols",
    "src/layer",
    "src/layer/api.rs",
    "src/sys/clock.rs",
    "src/protocol.rs",
    "src/timing/grid.rs",
    "src/timing/mode.rs",
    "src/timing/units.rs",
];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The nested build comes through here too, without this feature.
    if cfg!(feature = "cli") {
        for input in INPUTS {
            println!("cargo::rerun-if-changed={input}");
        }
        println!("cargo::rustc-env=FLIPSCOPE_LAYER_LIBRARY={}", build_layer().display());
    }
}

fn build_layer() -> PathBuf {
    let variable = |name| env::var(name).unwrap_or_else(|_| panic!("cargo sets {name} for build scripts"));
    let (target, folder) = (variable("TARGET"), variable("PROFILE"));
    let profile = if folder == "release" { "release" } else { "dev" };
    let target_dir = PathBuf::from(variable("OUT_DIR")).join("layer");

    let mut cargo = Command::new(variable("CARGO"));
    cargo
        .args(["rustc", "--quiet", "--lib", "--crate-type=cdylib", "--no-default-features"])
        .args(["--features=layer", "--profile", profile, "--target", &target, "--target-dir"])
        .arg(&target_dir);
    // Whatever the user's profile says, a panic must unwind to be caught before it reaches the app.
    for setting in ["panic='unwind'", "strip=true", "incremental=false"] {
        cargo.arg(format!("--config=profile.{profile}.{setting}"));
    }
    // Lints belong to the outer build, and so do its features.
    cargo.args(["--", "--cap-lints=allow"]).env_remove("RUSTC_WORKSPACE_WRAPPER");
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("CARGO_FEATURE_")) {
        cargo.env_remove(name);
    }
    // Sharing the outer build's folder would mean waiting for its lock for ever.
    cargo.env("CARGO_BUILD_BUILD_DIR", &target_dir);

    let status = cargo.status().expect("cannot start cargo to build the Vulkan layer");
    assert!(status.success(), "the Vulkan layer did not build");
    target_dir.join(target).join(folder).join("libflipscope.so")
}
