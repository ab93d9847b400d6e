//! Builds the Vulkan layer, which is this package as a cdylib, for the program to embed.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const TARGET_32: &str = "i686-unknown-linux-gnu";

fn main() {
    // wayland-scanner reads the XML without telling cargo, so the nested build needs this line too.
    rerun_if_changed("protocols");
    // The nested build also runs this script, but without the `cli` feature.
    if cfg!(feature = "cli") {
        let library = build_layer(&cargo_variable("TARGET")).expect("the Vulkan layer did not build");
        watch_layer_inputs(&library);
        println!("cargo::rustc-env=FLIPSCOPE_LAYER_LIBRARY={}", hide_unwind_table(&library).display());
        println!("cargo::rustc-env=FLIPSCOPE_LAYER_LIBRARY_32={}", build_32_bit_layer().display());
    }
}

/// Returns an empty file unless this is x86-64, and Rust's 32-bit target and a linker for it are installed.
fn build_32_bit_layer() -> PathBuf {
    if cargo_variable("TARGET") == "x86_64-unknown-linux-gnu" && has_target(TARGET_32) {
        match build_layer(TARGET_32) {
            Some(library) => return hide_unwind_table(&library),
            None => println!("cargo::warning=the layer for 32-bit games did not build; install gcc-multilib"),
        }
    }
    let empty = PathBuf::from(cargo_variable("OUT_DIR")).join("no-layer");
    fs::write(&empty, "").expect("cannot write to OUT_DIR");
    empty
}

fn has_target(target: &str) -> bool {
    let output =
        Command::new(cargo_variable("RUSTC")).args(["--print=target-libdir", "--target", target]).output();
    let Some(folder) = output.ok().and_then(|output| String::from_utf8(output.stdout).ok()) else {
        return false;
    };
    let folder = Path::new(folder.trim_end());
    // rustup changes this list when it adds a target.
    let components = folder.ancestors().nth(2).map(|rustlib| rustlib.join("components"));
    components.iter().filter(|file| file.exists()).for_each(|file| rerun_if_changed(&file.to_string_lossy()));
    folder.exists()
}

fn rerun_if_changed(path: &str) {
    println!("cargo::rerun-if-changed={path}");
}

fn cargo_variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name} for build scripts"))
}

/// Runs a nested cargo build and returns the path of the shared library, unless the build fails.
fn build_layer(target: &str) -> Option<PathBuf> {
    let profile_dir = cargo_variable("PROFILE");
    let profile = if profile_dir == "release" { "release" } else { "dev" };
    let target_dir = PathBuf::from(cargo_variable("OUT_DIR")).join("layer");

    let mut cargo = Command::new(cargo_variable("CARGO"));
    cargo
        .args(["rustc", "--quiet", "--lib", "--crate-type=cdylib", "--no-default-features"])
        .args(["--features=layer", "--profile", profile, "--target", target, "--target-dir"])
        .arg(&target_dir);
    // Whatever the user's profile says, a panic must unwind to be caught before it reaches the app.
    for setting in ["panic='unwind'", "strip=true", "incremental=false"] {
        cargo.arg(format!("--config=profile.{profile}.{setting}"));
    }
    // The outer build reports the lints, and its features must not leak into the nested one.
    cargo.args(["--", "--cap-lints=allow"]).env_remove("RUSTC_WORKSPACE_WRAPPER");
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("CARGO_FEATURE_")) {
        cargo.env_remove(name);
    }
    // The outer build holds the lock on its build folder, so sharing that folder would deadlock.
    cargo.env("CARGO_BUILD_BUILD_DIR", &target_dir);
    // `rerun-if-changed` resolves paths from the package's root, so a user's own base must not apply.
    cargo.env("CARGO_BUILD_DEP_INFO_BASEDIR", cargo_variable("CARGO_MANIFEST_DIR"));

    let status = cargo.status().expect("cannot start cargo to build the Vulkan layer");
    status.success().then(|| target_dir.join(target).join(profile_dir).join("libflipscope.so"))
}

/// Returns a copy of `library` in which glibc finds no unwind table. `src/layer/vulkan/unwind_table.rs` says why.
fn hide_unwind_table(library: &Path) -> PathBuf {
    const PT_GNU_EH_FRAME: usize = 0x6474_e550;
    const HIDDEN_TYPE: u32 = 0x6466_6c70;
    /// The version of the segment, and the encoding of its pointer to the table: 4 bytes, from the pointer itself.
    const KNOWN_START: [u8; 2] = [1, 0x1b];

    let mut bytes = fs::read(library).expect("cannot read the Vulkan layer");
    let number = |at: usize, size: usize| {
        bytes[at..][..size].iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
    };
    // The size of an address gives the places of `e_phoff`, `e_phentsize`, `e_phnum` and `p_offset`.
    // https://man7.org/linux/man-pages/man5/elf.5.html
    let word = usize::from(bytes[4]) * 4;
    let is_supported = cargo_variable("CARGO_CFG_TARGET_ENV") == "gnu"
        && cargo_variable("CARGO_CFG_TARGET_ENDIAN") == "little";
    let count = if is_supported { number(32 + 3 * word, 2) } else { 0 };
    let header =
        (0..count).map(|index| number(24 + word, word) + index * number(30 + 3 * word, 2)).find(|&header| {
            number(header, 4) == PT_GNU_EH_FRAME
                && bytes[number(header + word, word)..].starts_with(&KNOWN_START)
        });
    if let Some(offset) = header {
        bytes[offset..][..4].copy_from_slice(&HIDDEN_TYPE.to_le_bytes());
    }
    let copy = library.with_extension("embedded");
    fs::write(&copy, bytes).expect("cannot write to OUT_DIR");
    copy
}

/// Makes cargo run this script again when anything that went into `library` changes.
///
/// The sources come from the dep-info file that the nested build wrote beside the library:
/// <https://doc.rust-lang.org/cargo/reference/build-cache.html#dep-info-files>
fn watch_layer_inputs(library: &Path) {
    let dep_info = fs::read_to_string(library.with_extension("d"))
        .expect("cannot read the dep-info file of the Vulkan layer");
    // The file is one make rule, `library: source source ...`, with a space in a path written as `\ `.
    let (_, sources) = dep_info.trim_end().split_once(": ").expect("the dep-info file names no source");
    for source in sources.replace("\\ ", "\0").split(' ') {
        rerun_if_changed(&source.replace('\0', " "));
    }
    rerun_if_changed("Cargo.toml");
    // Naming a file that does not exist would rerun this script on every build.
    if Path::new("Cargo.lock").exists() {
        rerun_if_changed("Cargo.lock");
    }
}
