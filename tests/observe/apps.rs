//! Ordinary programs under each desktop's compositor, and the layer's leaving them as they are.

use std::collections::BTreeMap;

use flipscope::timing::PresentMode;
use tempfile::TempDir;

use crate::host::HostCompositor;
use crate::support::mesa::Mesa;
use crate::support::{self, Session, rig, wait_for};
use crate::{headless_weston, test_on_each_mesa};

/// Each has a word of its app id, whether it uses Vulkan, and its command.
const APPS: [(&str, bool, &str); 5] = [
    ("vkcube", true, "vkcube --wsi wayland --width 128 --height 128"),
    (
        "testsprite",
        false,
        "env LD_PRELOAD=./no_libdecor.so /usr/libexec/installed-tests/SDL3/testsprite --geometry 160x120 \
         --renderer opengl --vsync",
    ),
    ("gtk", false, "env GSK_RENDERER=cairo gtk4-demo --run spinner"),
    (
        "mpv",
        false,
        "mpv --no-config --really-quiet --ao=null --vo=wlshm av://lavfi:testsrc=size=160x120:rate=25",
    ),
    (
        "odot",
        true,
        "godot --display-driver wayland --audio-driver Dummy --rendering-method mobile --resolution 128x128",
    ),
];

const FRAMES: u64 = 20;

/// `variables` are for the apps.
fn assert_apps_are_recorded(host: &HostCompositor, variables: &[&str]) {
    let home = support::godot_project();
    support::build_shared_library("observe/no_libdecor.c", &home.path().join("no_libdecor.so"));
    let home_variable = format!("HOME={}", home.path().display());
    for (app, uses_vulkan, command) in APPS {
        let prefix = [
            "--",
            "env",
            "-C",
            home.path().to_str().unwrap(),
            &home_variable,
            "DBUS_SESSION_BUS_ADDRESS=disabled:",
        ];
        let arguments = [&prefix, variables, &command.split(' ').collect::<Vec<_>>()].concat();
        let mut session = Session::observe_with(
            Mesa::Current.command(support::flipscope_path()),
            &host.socket(),
            &arguments,
        );
        wait_for(app, || {
            assert!(session.process.is_running(), "{app} ended");
            session.has_recorded_frame(|frame| frame.index >= FRAMES && frame.flip.is_some()).then_some(())
        });
        let recording = session.stop().recording;
        let summary = recording.summary();
        let window = &summary["surfaces"][0];
        assert!(window["app"].as_str().unwrap().contains(app), "{window}");
        let frames: Vec<_> = recording.frames().filter(|frame| window["id"] == frame.surface).collect();
        assert!(frames.iter().map(|frame| frame.index).eq(0..frames.len() as u64), "{app}");
        assert!(frames.iter().all(|frame| frame.flip.is_none_or(|flip| flip >= frame.commit)), "{app}");
        assert_eq!(frames[FRAMES as usize].present.is_some(), uses_vulkan, "{app}");
    }
}

#[test]
fn under_weston_on_current_mesa() {
    let weston = rig::with_current_mesa("weston");
    assert_apps_are_recorded(
        &HostCompositor::weston(weston, &["--backend=headless", "--renderer=pixman"]),
        &[],
    );
}

#[test]
fn under_sway_on_current_mesa() {
    assert_apps_are_recorded(&HostCompositor::headless_sway(), &[]);
}

#[test]
fn under_kwin_on_current_mesa() {
    assert_apps_are_recorded(&HostCompositor::virtual_kwin(), &[]);
}

/// Headless Mutter 50 stops answering Mesa's FIFO frames after about twenty, with or without flipscope.
#[test]
fn under_mutter_on_current_mesa() {
    assert_apps_are_recorded(&HostCompositor::headless_mutter(), &["MESA_VK_WSI_PRESENT_MODE=mailbox"]);
}

test_on_each_mesa!(the_layer_changes_nothing_that_an_app_can_query, each_present_is_joined_to_its_commit);

fn the_layer_changes_nothing_that_an_app_can_query(mesa: Mesa) {
    let host = headless_weston();
    let folder = TempDir::new().unwrap();
    let list = |mut command: std::process::Command| {
        support::isolate(&mut command, folder.path()).env("WAYLAND_DISPLAY", host.socket());
        let text = String::from_utf8(command.output().unwrap().stdout).unwrap();
        // The list of layers has one more, and the free memory changes.
        let (start, rest) = text.split_once("\nLayers:").unwrap();
        let (_, end) = rest.split_once("\nPresentable Surfaces:").unwrap();
        let lines = start
            .lines()
            .chain(end.lines())
            .filter(|line| !line.contains("budget") && !line.contains("usage "));
        (lines.map(str::to_owned).collect::<Vec<_>>(), text.contains("VK_LAYER_FLIPSCOPE"))
    };
    let (direct, _) = list(mesa.command("vulkaninfo"));
    let mut observe = mesa.command(support::flipscope_path());
    observe.args(["observe", "-o", "/dev/null", "--", "vulkaninfo"]);
    let (observed, has_layer) = list(observe);
    assert!(has_layer && direct.iter().any(|line| line.contains("PRESENT_MODE_FIFO_KHR")));
    let difference = direct.iter().zip(&observed).find(|(one, other)| one != other);
    assert_eq!((difference, direct.len()), (None, observed.len()));
}

fn each_present_is_joined_to_its_commit(mesa: Mesa) {
    let host = Session::headless(&["--mode", "320x240@240"]);
    let vkcube = if mesa == Mesa::Host { support::vkcube() } else { "vkcube" };
    let arguments = ["--", vkcube, "--c", "40", "--width", "64", "--height", "64"];
    let finished =
        Session::observe_with(mesa.command(support::flipscope_path()), &host.socket(), &arguments).wait();
    assert!(finished.status.success(), "{}", finished.output);
    let frames: Vec<_> = finished.recording.frames().collect();
    assert_eq!(frames.len(), 40);
    for pair in frames.windows(2) {
        let times =
            [pair[0].present, pair[1].cpu_start, pair[1].acquire_begin, pair[1].acquire, pair[1].present];
        assert!(
            times.map(Option::unwrap).is_sorted() && pair[1].present <= Some(pair[1].commit),
            "{pair:#?}"
        );
        assert_eq!(pair[1].mode, PresentMode::Fifo);
    }
    // The host is flipscope too, and must have heard nothing from the layer.
    let host_recording = host.stop().recording;
    assert!(host_recording.frames().all(|frame| frame.present.is_none()));
    let flips: BTreeMap<_, _> = host_recording.frames().map(|frame| (frame.index, frame.flip)).collect();
    assert!(
        frames.iter().filter(|frame| frame.flip.is_some()).all(|frame| flips[&frame.index] == frame.flip)
    );
}
