//! How the layer gets into an app: staged by `run`, or installed.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use ash::vk;
use tempfile::TempDir;

use crate::client::*;
use crate::scenario::{self, Mesa, Scenario, Validation, complaints};
use crate::support::{Session, flipscope, flipscope_path, rig};

/// Shows one frame if there is timing, and returns where each loaded copy of the layer came from.
fn loaded_copies() -> Vec<String> {
    let app = App::default();
    if app.offers(GOOGLE) {
        let (window, gpu) = (app.window(), Gpu::new(&app, CLASSIC));
        let swapchain = Swapchain::new(&gpu, window.surface, Options::fifo(2));
        swapchain.frame(Extras::id(1));
        swapchain.wait(1, FOREVER).unwrap();
    }
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let code = maps.lines().filter(|line| line.contains("libVkLayer_flipscope") && line.contains("r-xp"));
    code.map(|line| line[line.find('/').unwrap()..].to_owned()).collect()
}

fn install_layer(home: &Path, options: &[&str]) -> Output {
    flipscope(home)
        .env("HOME", home)
        .env_remove("XDG_DATA_HOME")
        .arg("install-layer")
        .args(options)
        .output()
        .unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Without this, silence from the validation layer would prove nothing.
#[test]
fn validation_is_where_the_tests_put_it() {
    let app = || {
        let app = App::default();
        let (window, gpu) = (app.window(), Gpu::new(&app, &[]));
        // The layer mends the first mistake and passes the second on.
        drop(Swapchain::new(&gpu, window.surface, Options::fifo(1)));
        let nonsense = vk::FenceCreateInfo::default().flags(vk::FenceCreateFlags::from_raw(0x100));
        if let Ok(fence) = call!(gpu.device.create_fence(&nonsense, None)) {
            call!(gpu.device.destroy_fence(fence, None));
        }
    };
    Scenario::new("").each(app, |validation, finished| {
        assert!(
            complaints(&finished.output)
                && finished.output.contains("VUID-VkFenceCreateInfo-flags-parameter")
        );
        assert_eq!(
            finished.output.contains("minImageCount"),
            validation == Validation::Above,
            "{}",
            finished.output
        );
    });
}

#[test]
fn vkcube_runs_unmodified_with_display_timing() {
    // Older builds of vkcube pass dangling structures with this option.
    if rig::tree().is_none() {
        return;
    }
    for validation in [Validation::Above, Validation::Below] {
        let (folder, mut command) = (TempDir::new().unwrap(), Mesa::Current.command(flipscope_path()));
        Mesa::Current.validate(&mut command, validation, folder.path());
        let arguments = ["--", "vkcube", "--display_timing", "--c", "40", "--width", "64", "--height", "64"];
        let finished = Session::start_with(command, "headless", &arguments).wait();
        assert!(finished.status.success() && !complaints(&finished.output), "{}", finished.output);
        let aimed: Vec<_> =
            finished.recording.frames().filter(|it| it.msc.and(it.target_msc).is_some()).collect();
        assert!(
            aimed.len() >= 30 && aimed.iter().all(|frame| frame.msc >= frame.target_msc),
            "{}",
            finished.output
        );
    }
}

#[test]
fn an_installed_layer_is_inert_until_enabled_and_can_be_removed() {
    scenario::play("", loaded_copies);
    let home = TempDir::new().unwrap();
    let session = Session::headless(&[]);
    let copies = |mesa: Mesa, enabled: Option<&str>| -> Vec<String> {
        let words = scenario::app_command("");
        let mut app = mesa.command(&words[0]);
        session.serve(&mut app).args(&words[1..]).env("XDG_DATA_HOME", home.path().join(".local/share"));
        scenario::report(&text(
            &app.envs(enabled.map(|key| ("FLIPSCOPE_LAYER", key))).output().unwrap().stdout,
        ))
    };
    assert!([(); 2].iter().all(|()| install_layer(home.path(), &[]).status.success()));
    let library = home.path().join(".local/share/flipscope/libVkLayer_flipscope.so");
    for mesa in Mesa::all() {
        assert!(copies(mesa, None).is_empty());
        assert_eq!(copies(mesa, Some("1")), [library.to_str().unwrap()]);
    }
    let removals = [(); 2].map(|()| text(&install_layer(home.path(), &["--uninstall"]).stderr));
    assert!(
        removals[0].starts_with("Removed") && removals[1].starts_with("Nothing to remove"),
        "{removals:?}"
    );
    assert!(copies(Mesa::Host, Some("1")).is_empty() && !library.parent().unwrap().exists());
    assert_eq!(
        session.stop().recording.frames().filter(|it| it.present.is_some()).count(),
        Mesa::all().len()
    );
}

#[test]
fn installing_where_it_cannot_is_one_clear_line() {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("file"), "").unwrap();
    let output = install_layer(home.path(), &["--data-dir", "file"]);
    let error = text(&output.stderr);
    assert_eq!((output.status.code(), error.lines().count()), (Some(2), 1));
    assert!(error.contains("cannot write the Vulkan layer") && error.contains("Not a directory"), "{error}");
}

#[test]
fn an_app_gets_only_its_own_sessions_copy() {
    scenario::play("", loaded_copies);
    let (home, inner_runtime) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    assert!(install_layer(home.path(), &[]).status.success());
    let (program, runtime) =
        (flipscope_path(), format!("XDG_RUNTIME_DIR={}", inner_runtime.path().display()));
    let inner = ["--", "env", &runtime, program.to_str().unwrap(), "run", "--backend", "headless", "--"];
    let app = scenario::app_command("");
    let arguments: Vec<_> = inner.into_iter().chain(app.iter().map(String::as_str)).collect();
    for mesa in Mesa::all() {
        let mut outer = mesa.command(&program);
        outer.env("XDG_DATA_HOME", home.path().join(".local/share")).env("FLIPSCOPE_LAYER", "1");
        let copies: Vec<String> =
            scenario::report(&Session::start_with(outer, "headless", &arguments).wait().output);
        assert!(copies.len() == 1 && Path::new(&copies[0]).starts_with(&inner_runtime), "{copies:?}");
    }
    assert_eq!(inner_runtime.path().read_dir().unwrap().count(), 0);
}

/// For the guest, where a test may mount things.
pub fn it_loads_from_a_noexec_runtime_folder() {
    scenario::play("", loaded_copies);
    let folder = TempDir::new().unwrap();
    assert!(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "noexec", "none"])
            .arg(folder.path())
            .status()
            .unwrap()
            .success()
    );
    let mut command = flipscope(folder.path());
    let output = command
        .args(["run", "--backend", "headless", "--"])
        .args(scenario::app_command(""))
        .output()
        .unwrap();
    let copies: Vec<String> = scenario::report(&text(&[output.stdout, output.stderr].concat()));
    assert!(copies.len() == 1 && copies[0].starts_with("/memfd:"), "{copies:?}");
    assert!(text(&install_layer(folder.path(), &[]).stderr).contains("is mounted noexec"));
    assert!(Command::new("umount").arg(folder.path()).status().unwrap().success());
}

#[test]
fn the_library_exports_one_function_and_links_only_the_runtime() {
    let home = TempDir::new().unwrap();
    assert!(install_layer(home.path(), &["--data-dir", "."]).status.success());
    let inspect = |program, options: &[&str]| {
        let library = home.path().join("flipscope/libVkLayer_flipscope.so");
        text(&Command::new(program).args(options).arg(library).output().unwrap().stdout)
    };
    assert_eq!(inspect("nm", &["-D", "--defined-only", "-j"]), "vkNegotiateLoaderLayerInterfaceVersion\n");
    let headers = inspect("objdump", &["-p"]);
    let needed: Vec<_> =
        headers.lines().filter_map(|line| line.trim().strip_prefix("NEEDED")).map(str::trim).collect();
    let runtime = ["libc.so", "libgcc_s.so", "libm.so", "libdl.so", "libpthread.so", "ld-linux"];
    assert!(
        !needed.is_empty() && needed.iter().all(|name| runtime.iter().any(|it| name.starts_with(it))),
        "{needed:?}"
    );
}
