//! Builds `native_driver.c`.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::json;

const NAME: &str = "VK_LAYER_TEST_native_driver";

/// Puts the layer in `folder`, and gives the variables that load it below flipscope's.
pub fn build(folder: &Path) -> [(&'static str, OsString); 2] {
    let library = folder.join("native_driver.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/layer/native_driver.c");
    let flags = ["-O2", "-shared", "-fPIC", "-std=c11", "-Wall", "-Wextra", "-Werror", source, "-o"];
    assert!(Command::new("cc").args(flags).arg(&library).status().unwrap().success());
    let layer = json!({
        "name": NAME,
        "type": "GLOBAL",
        "library_path": library,
        "api_version": "1.3.0",
        "implementation_version": "1",
        "description": "a driver with present timing of its own",
    });
    fs::write(
        folder.join("native_driver.json"),
        json!({ "file_format_version": "1.2.0", "layer": layer }).to_string(),
    )
    .unwrap();
    [("VK_LAYER_PATH", folder.into()), ("VK_INSTANCE_LAYERS", NAME.into())]
}
