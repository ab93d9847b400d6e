//! Tests how the layer is loaded into an app, whether staged by `run` or installed by `install-layer`.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use ash::vk;
use tempfile::TempDir;

use crate::client::*;
use crate::scenario::{self, DEFAULT_MODE, Scenario};
use crate::support::mesa::Mesa;
use crate::support::{Session, flipscope, flipscope_path, isolate};
use crate::test_on_each_mesa;
use crate::validation::{Validation, has_validation_messages};

test_on_each_mesa![
    validation_is_loaded_where_the_tests_put_it,
    an_installed_layer_is_inactive_until_enabled_and_can_be_removed,
    an_app_gets_only_its_own_sessions_copy,
];

/// An app that shows one frame if it is offered timing, and returns the path of each loaded copy of the layer.
fn list_loaded_layers() -> Vec<String> {
    let app = App::default();
    if app.supports_extension(DISPLAY_TIMING) {
        let window = app.window();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        swapchain.present_ids([1]);
        swapchain.wait_for_present(1);
    }
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let code = maps.lines().filter(|line| line.contains("libVkLayer_flipscope") && line.contains("r-xp"));
    code.map(|line| line[line.find('/').unwrap()..].to_owned()).collect()
}

fn install_layer(home: &Path, options: &[&str]) -> Output {
    let mut command = flipscope(home);
    command.env("HOME", home).env_remove("XDG_DATA_HOME").arg("install-layer").args(options).output().unwrap()
}

fn assert_installs(home: &Path, options: &[&str]) {
    let output = install_layer(home, options);
    assert!(output.status.success(), "{output:?}");
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The other tests pass when validation prints nothing, which it would also do if it were not loaded.
fn validation_is_loaded_where_the_tests_put_it(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let window = app.window();
        let gpu = Gpu::new(&app, &[]);
        // The layer fixes this invalid image count, so only validation above it sees the error.
        drop(Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(1)));
        // The layer passes these invalid flags on, so validation sees them in either position.
        let invalid = vk::FenceCreateInfo::default().flags(vk::FenceCreateFlags::from_raw(0x100));
        if let Ok(fence) = ffi!(gpu.device.create_fence(&invalid, None)) {
            ffi!(gpu.device.destroy_fence(fence, None));
        }
    };
    Scenario::new(mesa).run_raw(app, |validation, finished| {
        let output = &finished.output;
        assert!(has_validation_messages(output) && output.contains("VUID-VkFenceCreateInfo-flags-parameter"));
        assert_eq!(output.contains("minImageCount"), validation == Validation::Above, "{output}");
    });
}

/// Only the rig's vkcube is used, as older builds pass dangling structures with `--display_timing`.
#[test]
fn vkcube_runs_unmodified_with_display_timing_on_current_mesa() {
    for validation in [Validation::Above, Validation::Below] {
        let folder = TempDir::new().unwrap();
        let mut command = Mesa::Current.command(flipscope_path());
        validation.apply(&mut command, Mesa::Current, folder.path());
        let vkcube = ["vkcube", "--display_timing", "--c", "40", "--width", "64", "--height", "64"];
        let arguments = [&["--mode", DEFAULT_MODE, "--"][..], &vkcube].concat();
        let finished = Session::start_with(command, "headless", &arguments).wait();
        let output = &finished.output;
        assert!(finished.status.success() && !has_validation_messages(output), "{output}");
        // vkcube exits with up to a swapchain's worth of frames still queued.
        let shown_with_target: Vec<_> = finished
            .recording
            .frames()
            .filter(|frame| frame.msc.is_some() && frame.target_msc.is_some())
            .collect();
        assert!(shown_with_target.len() >= 30, "{output}");
        assert!(shown_with_target.iter().all(|frame| frame.msc >= frame.target_msc), "{output}");
    }
}

fn an_installed_layer_is_inactive_until_enabled_and_can_be_removed(mesa: Mesa) {
    scenario::run_if_app("", list_loaded_layers);
    let home = TempDir::new().unwrap();
    let data_folder = home.path().join(".local/share");
    let session = Session::headless(&["--mode", DEFAULT_MODE]);
    let loaded_layers = |is_enabled: bool| -> Vec<String> {
        let words = scenario::app_command("");
        let mut app = mesa.command(&words[0]);
        session.serve(&mut app).args(&words[1..]).env("XDG_DATA_HOME", &data_folder);
        if is_enabled {
            app.env("FLIPSCOPE_LAYER", "1");
        }
        scenario::app_result(&text(&app.output().unwrap().stdout))
    };

    // The second installation overwrites the first.
    assert_installs(home.path(), &[]);
    assert_installs(home.path(), &[]);
    let library = data_folder.join("flipscope/libVkLayer_flipscope.so");
    assert!(loaded_layers(false).is_empty());
    assert_eq!(loaded_layers(true), [library.to_str().unwrap()]);

    for expected in ["Removed", "Nothing to remove"] {
        let message = text(&install_layer(home.path(), &["--uninstall"]).stderr);
        assert!(message.starts_with(expected), "{message}");
    }
    assert!(loaded_layers(true).is_empty());
    assert!(!library.parent().unwrap().exists());
    let recording = session.stop().recording;
    assert_eq!(recording.frames().filter(|frame| frame.present.is_some()).count(), 1);
}

#[test]
fn a_failed_installation_prints_one_clear_line() {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("file"), "").unwrap();
    let output = install_layer(home.path(), &["--data-dir", "file"]);
    let error = text(&output.stderr);
    assert_eq!((output.status.code(), error.lines().count()), (Some(2), 1));
    assert!(error.contains("cannot write the Vulkan layer") && error.contains("Not a directory"), "{error}");
}

/// Runs the app in a session within another session, with an installed copy of the layer enabled as well.
fn an_app_gets_only_its_own_sessions_copy(mesa: Mesa) {
    scenario::run_if_app("", list_loaded_layers);
    let home = TempDir::new().unwrap();
    assert_installs(home.path(), &[]);
    let program = flipscope_path();
    let inner_runtime = TempDir::new().unwrap();
    let runtime_variable = format!("XDG_RUNTIME_DIR={}", inner_runtime.path().display());
    let app = scenario::app_command("");
    let mut arguments = vec!["--mode", DEFAULT_MODE, "--", "env", &runtime_variable];
    arguments.extend([
        program.to_str().unwrap(),
        "run",
        "--backend",
        "headless",
        "--mode",
        DEFAULT_MODE,
        "--",
    ]);
    arguments.extend(app.iter().map(String::as_str));

    let mut outer = mesa.command(&program);
    outer.env("XDG_DATA_HOME", home.path().join(".local/share")).env("FLIPSCOPE_LAYER", "1");
    let finished = Session::start_with(outer, "headless", &arguments).wait();
    let layers: Vec<String> = scenario::app_result(&finished.output);
    assert!(layers.len() == 1 && Path::new(&layers[0]).starts_with(&inner_runtime), "{layers:?}");
    assert_eq!(inner_runtime.path().read_dir().unwrap().count(), 0);
}

/// A case for the guest, as it mounts a file system.
pub fn the_layer_loads_from_a_noexec_runtime_folder() {
    scenario::run_if_app("", list_loaded_layers);
    let folder = TempDir::new().unwrap();
    let mounted =
        Command::new("mount").args(["-t", "tmpfs", "-o", "noexec", "none"]).arg(folder.path()).status();
    assert!(mounted.unwrap().success());

    let mut command = Mesa::Host.command(flipscope_path());
    // GLES runs on the CPU in the guest, where it is slow to start and to compose.
    command.args(["run", "--backend", "headless", "--renderer", "pixman", "--mode", DEFAULT_MODE, "--"]);
    let output = isolate(&mut command, folder.path()).args(scenario::app_command("")).output().unwrap();
    let layers: Vec<String> = scenario::app_result(&text(&[output.stdout, output.stderr].concat()));
    assert!(layers.len() == 1 && layers[0].starts_with("/memfd:"), "{layers:?}");
    assert!(text(&install_layer(folder.path(), &[]).stderr).contains("is mounted noexec"));

    let unmounted = Command::new("umount").arg(folder.path()).status();
    assert!(unmounted.unwrap().success());
}

#[test]
fn the_library_exports_one_function_and_links_only_the_c_runtime() {
    let home = TempDir::new().unwrap();
    assert_installs(home.path(), &["--data-dir", "."]);
    let library = home.path().join("flipscope/libVkLayer_flipscope.so");
    let inspect = |program, options: &[&str]| {
        text(&Command::new(program).args(options).arg(&library).output().unwrap().stdout)
    };
    assert_eq!(inspect("nm", &["-D", "--defined-only", "-j"]), "vkNegotiateLoaderLayerInterfaceVersion\n");

    let headers = inspect("objdump", &["-p"]);
    let needed: Vec<_> =
        headers.lines().filter_map(|line| line.trim().strip_prefix("NEEDED")).map(str::trim).collect();
    let c_runtime = ["libc.so", "libgcc_s.so", "libm.so", "libdl.so", "libpthread.so", "ld-linux"];
    assert!(!needed.is_empty());
    for name in needed {
        assert!(c_runtime.iter().any(|prefix| name.starts_with(prefix)), "{name}");
    }
}
