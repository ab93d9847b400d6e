//! Tests the rig's X11 programs, a 32-bit one, and a container that is set up as Steam's is documented to be.

use std::fs;
use std::process::Command;

use flipscope::record::Surface;
use tempfile::TempDir;

use crate::support::mesa::Mesa;
use crate::support::{self, Recording, Session, isolate, wait_for};

const FRAMES: u64 = 20;
const SDL: &str = "env SDL_VIDEO_DRIVER=x11 /usr/libexec/installed-tests/SDL3/testsprite --vsync";
const GODOT: &str = "godot --display-driver x11 --audio-driver Dummy --resolution 128x128 --rendering-method";

/// Runs `command` until it has shown some frames, of which the last fill at least `min_pixels` of the screen.
fn record(command: &str, min_pixels: usize) -> (Surface, Recording) {
    let home = support::godot_project();
    let home_variable = format!("HOME={}", home.path().display());
    let options = ["--mode", "640x480@60", "--", "env", "-C", home.path().to_str().unwrap(), &home_variable];
    let arguments =
        [&options[..], &["DBUS_SESSION_BUS_ADDRESS=disabled:"], &command.split(' ').collect::<Vec<_>>()]
            .concat();
    // Every driver is offered, as the 32-bit one may have a manifest of its own.
    let mut session = Session::start_with(
        support::rig::with_current_mesa(support::flipscope_path()),
        "headless",
        &arguments,
    );
    wait_for(command, || {
        assert!(session.process.is_running(), "{command} ended");
        session.has_recorded_frame(|frame| frame.index >= FRAMES && frame.flip.is_some()).then_some(())
    });
    wait_for("its picture", || {
        (session.screenshot().count(|pixel| pixel.iter().any(|&it| it > 40)) >= min_pixels).then_some(())
    });
    let recording = session.stop().recording;
    let id = &recording.summary()["surfaces"][0]["id"];
    let surface = recording.surfaces().filter(|surface| *id == surface.id).last().unwrap().clone();
    (surface, recording)
}

fn assert_is_recorded(command: &str, app: &str, uses_vulkan: bool, min_pixels: usize) {
    let (surface, recording) = record(command, min_pixels);
    let role = if uses_vulkan { "x11_stand_in" } else { "x11_window" };
    assert!(surface.app.contains(app) && surface.role.as_deref() == Some(role), "{command}: {surface:?}");
    assert_eq!(surface.missing_layer, None, "{command}");
    let frames: Vec<_> = recording.frames().filter(|frame| frame.surface == surface.id).collect();
    assert!(frames.iter().map(|frame| frame.index).eq(0..frames.len() as u64), "{command}");
    assert!(frames.iter().all(|frame| frame.present.is_some() == uses_vulkan), "{command}");
}

#[test]
fn glxgears_and_vkcube_on_current_mesa() {
    assert_is_recorded("glxgears", "glxgears", false, 10_000);
    for wsi in ["xcb", "xlib"] {
        assert_is_recorded(&format!("vkcube --wsi {wsi} --width 128 --height 128"), "vkcube", true, 16_000);
    }
}

#[test]
fn sdl_on_current_mesa() {
    assert_is_recorded(&format!("{SDL} --renderer opengl --geometry 160x120"), "testsprite", false, 15_000);
    // Its window has no background, so Xwayland would never commit it.
    assert_is_recorded(&format!("{SDL} --renderer vulkan --fullscreen-desktop"), "testsprite", true, 280_000);
    // It sets a mode, and is enlarged to the screen.
    assert_is_recorded(
        &format!("{SDL} --renderer vulkan --fullscreen --geometry 320x240"),
        "testsprite",
        true,
        240_000,
    );
}

#[test]
fn godot_on_current_mesa() {
    assert_is_recorded(&format!("{GODOT} mobile"), "odot", true, 16_000);
    assert_is_recorded(&format!("{GODOT} gl_compatibility"), "odot", false, 16_000);
}

#[test]
fn a_32_bit_game_has_the_layer_or_doctor_says_how_on_current_mesa() {
    let folder = TempDir::new().unwrap();
    let doctor =
        String::from_utf8(support::flipscope(folder.path()).arg("doctor").output().unwrap().stdout).unwrap();
    // It takes X11 only if it finds no Wayland.
    let command = "env -u WAYLAND_DISPLAY vkgears.i386-linux-gnu";
    if doctor.contains("32-bit layer yes") {
        assert_is_recorded(command, "vkgears", true, 10_000);
    } else {
        assert!(doctor.contains("rustup target add i686-unknown-linux-gnu"), "{doctor}");
        let missing_layer = record(command, 10_000).0.missing_layer;
        assert_eq!(missing_layer, Some(flipscope::record::MissingLayer::OtherArchitecture));
    }
}

/// Stands for `%command%`: launchers, and then a container with its own /run, /tmp and process ids. It has only the two
/// display sockets and the folders of PRESSURE_VESSEL_FILESYSTEMS_RW, and another name for the Wayland socket.
/// <https://gitlab.steamos.cloud/steamrt/steam-runtime-tools/-/blob/main/docs/shared-paths.md>
const STEAM_COMMAND: &str = r#"
    for folder in $(echo "$PRESSURE_VESSEL_FILESYSTEMS_RW" | tr : ' '); do shared="$shared --bind $folder $folder"; done
    x11=/tmp/.X11-unix/X${DISPLAY#:}
    timeout 100 bwrap --unshare-pid --unshare-net --ro-bind /usr /usr --ro-bind /etc /etc --ro-bind /sys /sys \
        --symlink usr/lib /lib --symlink usr/lib64 /lib64 --symlink usr/bin /bin --dev /dev --proc /proc --tmpfs /tmp \
        --bind "$XDG_RUNTIME_DIR/$WAYLAND_DISPLAY" /run/user/wayland-0 --bind "$x11" "$x11" $shared \
        --setenv XDG_RUNTIME_DIR /run/user --setenv WAYLAND_DISPLAY wayland-0 --chdir / sh -c "$0; exit"
"#;

/// Starts `flipscope SUBCOMMAND... -- %command%` as Steam would. Returns the text and the recording in ~/flipscope.
fn launch_from_steam(mut flipscope: Command, subcommand: &[&str], game: &str) -> (String, Option<Recording>) {
    let home = TempDir::new().unwrap();
    let displays: Vec<_> =
        flipscope.get_envs().filter_map(|(name, value)| Some((name.to_owned(), value?.to_owned()))).collect();
    isolate(&mut flipscope, home.path()).envs(displays).current_dir("/proc");
    // The rig finds its tree through HOME, so that is set inside it.
    flipscope
        .arg(format!("HOME={}", home.path().display()))
        .arg("SteamAppId=620")
        .arg(support::flipscope_path());
    flipscope.args(subcommand).args(["--", "sh", "-c", STEAM_COMMAND, game]);
    let output = flipscope.output().unwrap();
    let file = |extension: &str| {
        let mut paths =
            fs::read_dir(home.path().join("flipscope")).unwrap().map(|entry| entry.unwrap().path());
        paths.find(|path| {
            path.extension().unwrap() == extension && path.to_str().unwrap().contains("/steam-620-")
        })
    };
    let text = fs::read_to_string(file("txt").unwrap()).unwrap();
    println!("{}", String::from_utf8_lossy(&output.stderr));
    assert!(file("jsonl").is_none_or(|path| text.contains(path.to_str().unwrap())), "{text}");
    (text, file("jsonl").map(|path| Recording::read(&path)))
}

const GAME: &str = "vkcube --width 64 --height 64 --c 40 --wsi";

fn assert_has_the_layers_stages(text: &str, recording: Option<Recording>) {
    let recording = recording.unwrap();
    assert!(text.contains("\nvkcube: "), "{text}");
    let frames: Vec<_> =
        recording.frames_of("vkcube").into_iter().filter(|frame| frame.present.is_some()).collect();
    assert_eq!(frames.len(), 40);
    // The process has a small id in the container, and the recording has the host's.
    let pid = recording.surfaces().find(|surface| surface.id == frames[0].surface).unwrap().pid.unwrap();
    assert!(frames[0].thread < Some(10) && pid > 10, "{:?} of {pid}", frames[0].thread);
}

#[test]
fn run_as_a_launch_option_on_current_mesa() {
    for wsi in ["xcb", "wayland"] {
        let run = ["run", "--backend", "headless", "--mode", "320x240"];
        let (text, recording) =
            launch_from_steam(Mesa::Current.command("env"), &run, &format!("{GAME} {wsi}"));
        assert_has_the_layers_stages(&text, recording);
    }
    let (text, recording) = launch_from_steam(Command::new("env"), &["run", "--stack"], "true");
    assert!(text.contains("unexpected argument '--stack'") && recording.is_none(), "{text}");
}

#[test]
fn observe_as_a_launch_option_on_current_mesa() {
    let desktop = Session::start_with(
        Mesa::Current.command(support::flipscope_path()),
        "headless",
        &["--mode", "320x240"],
    );
    for wsi in ["xcb", "wayland"] {
        let mut flipscope = Mesa::Current.command("env");
        flipscope.env("WAYLAND_DISPLAY", desktop.socket()).env("DISPLAY", desktop.x11_display());
        let (text, recording) = launch_from_steam(flipscope, &["observe"], &format!("{GAME} {wsi}"));
        assert_has_the_layers_stages(&text, recording);
    }
}
