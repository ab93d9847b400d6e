//! Every environment variable that the release read still has its effect.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::support::{self, Session, flipscope_path};
use super::{fixture, succeed, text};

const RUN: &str = "run --backend headless --mode 64x64 -o /dev/null";
const MANIFEST: &str = "vulkan/implicit_layer.d/VkLayer_flipscope.json";
const TEXT_CONSOLE: [(&str, &str); 2] = [("XDG_VTNR", "2"), ("XDG_SESSION_TYPE", "tty")];

#[test]
fn every_variable_has_its_effect() {
    for name in fixture("variables.txt").lines() {
        let folder = TempDir::new().unwrap();
        assert!(has_effect(name, folder.path()), "{name} has no effect");
    }
}

fn has_effect(name: &str, folder: &Path) -> bool {
    let flipscope = || support::flipscope(folder);
    let own_path = folder.join("chosen");
    let own_path_text = own_path.to_str().unwrap();
    match name {
        "FLIPSCOPE_LAYER" | "FLIPSCOPE_NO_LAYER" => {
            // The Vulkan loader reads these, as the manifest tells it to.
            succeed(flipscope().args(["install-layer", "--data-dir", "."]));
            let manifest: Value = serde_json::from_slice(&fs::read(folder.join(MANIFEST)).unwrap()).unwrap();
            let key = if name == "FLIPSCOPE_LAYER" { "enable_environment" } else { "disable_environment" };
            manifest["layer"][key][name] == "1"
        }
        "XDG_DATA_HOME" | "HOME" => {
            let mut install = flipscope();
            install.arg("install-layer").env_remove("XDG_DATA_HOME").env("HOME", folder);
            succeed(install.env(name, &own_path));
            own_path.join(if name == "HOME" { ".local/share" } else { "" }).join(MANIFEST).exists()
        }
        "XDG_DATA_DIRS" | "VK_IMPLICIT_LAYER_PATH" => {
            // The command gets the layer's folder in front of the user's own.
            let output =
                succeed(flipscope().args(RUN.split(' ')).args(["--", "printenv", name]).env(name, &own_path));
            text(&output.stdout).trim_end().ends_with(&format!(":{own_path_text}"))
        }
        "XDG_RUNTIME_DIR" => {
            fs::create_dir(&own_path).unwrap();
            let mut run = flipscope();
            run.args(RUN.split(' ')).args(["--socket", "scope", "--", "test", "-S", "chosen/scope"]);
            run.env(name, &own_path).output().unwrap().status.success()
        }
        "WAYLAND_DISPLAY" => {
            let session = Session::headless(&["--mode", "64x64"]);
            let mut probe = flipscope();
            probe.args(["probe", "--only", "lone-frame"]).env(name, session.socket());
            text(&probe.output().unwrap().stdout).contains(session.socket().to_str().unwrap())
        }
        "WAYLAND_SOCKET" => auto_backend(folder, &[(name, "none")]) != auto_backend(folder, &[]),
        "XDG_VTNR" | "XDG_SESSION_TYPE" => {
            let without: Vec<_> = TEXT_CONSOLE.into_iter().filter(|&(other, _)| other != name).collect();
            auto_backend(folder, &TEXT_CONSOLE) != auto_backend(folder, &without)
        }
        "DISPLAY" => {
            let under_x11 = [&TEXT_CONSOLE[..], &[(name, "none")]].concat();
            auto_backend(folder, &under_x11) != auto_backend(folder, &TEXT_CONSOLE)
        }
        "SEATD_SOCK" => {
            fs::write(&own_path, "").unwrap();
            text(&flipscope().arg("doctor").env(name, &own_path).output().unwrap().stdout)
                .contains(own_path_text)
        }
        // It counts only if logind has the seat, which a test cannot arrange, so this only looks for the name.
        "XDG_SEAT" => {
            Command::new("grep").args(["-qF", name]).arg(flipscope_path()).status().unwrap().success()
        }
        "XKB_DEFAULT_LAYOUT" => {
            let mut run = flipscope();
            run.args(RUN.split(' ')).args(["--", "true"]).env(name, "no-such-layout");
            text(&run.output().unwrap().stderr).contains("no-such-layout")
        }
        "RUST_LOG" => {
            let output = succeed(flipscope().args(RUN.split(' ')).args(["--", "true"]).env(name, "info"));
            text(&output.stderr).contains("INFO")
        }
        "TERM" => {
            let demo = "demo --backend headless --mode 64x64@100 --frames 20 -o /dev/null";
            let demo = format!("{} {demo}", flipscope_path().display());
            let mut terminal = Command::new("script");
            terminal.args(["--quiet", "--return", "--command", &demo, "/dev/null"]).env(name, "dumb");
            !succeed(support::isolate(&mut terminal, folder)).stdout.contains(&b'\x1b')
        }
        _ => panic!("there is no check for {name}"),
    }
}

/// The line in which `--backend auto` says what it chose and why.
///
/// libseat gets a socket that does not exist, so an attempt at KMS fails before it can take the host's display.
fn auto_backend(folder: &Path, variables: &[(&str, &str)]) -> String {
    // Without a controlling terminal, only the variables can suggest a text console.
    let mut command = Command::new("setsid");
    command.arg("--wait").arg(flipscope_path()).args("run --mode 64x64 -o /dev/null -- true".split(' '));
    support::isolate(&mut command, folder).env_remove("XDG_VTNR").env_remove("XDG_SESSION_TYPE");
    command.env("LIBSEAT_BACKEND", "seatd").env("SEATD_SOCK", folder.join("no-seatd"));
    let log = text(&succeed(command.envs(variables.iter().copied())).stderr);
    log.lines().find(|line| line.contains("headless")).unwrap_or_else(|| panic!("{log}")).to_owned()
}
