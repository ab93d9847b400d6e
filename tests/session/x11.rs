//! Tests Xwayland's life cycle and its window manager, headless, with the host's Xwayland and the rig's.

use std::fs;
use std::path::Path;
use std::process::Command;

use flipscope::record::Entry;
use rustix::process::{Pid, Signal, kill_process};
use x11rb::protocol::Event;
use x11rb::protocol::xfixes::ConnectionExt as _;
use x11rb::protocol::xinput::{self, ConnectionExt as _};
use x11rb::protocol::xproto::{
    AtomEnum, ConnectionExt, CreateWindowAux, EventMask, GrabMode, GrabStatus, Window,
};
use x11rb::{CURRENT_TIME, NONE};

use crate::client::TestClient;
use crate::support::mesa::Mesa;
use crate::support::x11::X11Client;
use crate::support::{self, Finished, Session, guest, wait_for};
use crate::test_on_each_mesa;

test_on_each_mesa![
    a_window_is_recorded_under_its_apps_name_and_pid,
    windows_are_placed_focused_and_made_full_screen,
    wayland_clients_go_on_when_xwayland_stalls_or_dies,
];

const RED: u32 = 0xff0000;
const GREEN: u32 = 0x00ff00;
const BLUE: u32 = 0x0000ff;

fn start(mesa: Mesa) -> Session {
    Session::start_with(mesa.command(support::flipscope_path()), "headless", &["--mode", "320x240@100"])
}

fn connect(session: &Session) -> X11Client {
    X11Client::connect(Some(&session.x11_display()))
}

fn show_wayland_frames(session: &Session) {
    let mut client = TestClient::connect(session);
    let (window, buffer) = (client.window("wayland"), client.shm_buffer(8, 8, |_| GREEN));
    (0..10).for_each(|_| _ = client.present_and_wait(&window.surface, &buffer));
}

fn filled(colour: u32) -> CreateWindowAux {
    CreateWindowAux::new().background_pixel(colour)
}

fn wait_for_pixels(session: &Session, expected: &[((usize, usize), u32)]) {
    wait_for("the windows on the screen", || {
        let screenshot = session.screenshot();
        expected
            .iter()
            .all(|&((x, y), colour)| screenshot.at(x, y) == colour.to_be_bytes()[1..])
            .then_some(())
    });
}

/// flipscope's children, of which a session without a command has only Xwayland.
fn children(session: &Session) -> Vec<Pid> {
    let parent = format!("\nPPid:\t{}\n", session.pid());
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let children = processes
        .filter(|it| fs::read_to_string(it.path().join("status")).is_ok_and(|it| it.contains(&parent)));
    children.filter_map(|it| Pid::from_raw(it.file_name().to_str()?.parse().ok()?)).collect()
}

fn fallbacks(finished: &Finished) -> Vec<&str> {
    let entries = finished.recording.entries.iter();
    entries
        .filter_map(|entry| if let Entry::Fallback(it) = entry { Some(it.name.as_str()) } else { None })
        .collect()
}

fn a_window_is_recorded_under_its_apps_name_and_pid(mesa: Mesa) {
    let session = start(mesa);
    let lock = format!("/tmp/.X{}-lock", &session.x11_display()[1..]);
    show_wayland_frames(&session);
    assert_eq!(children(&session), [], "Xwayland started without a client");

    let client = connect(&session);
    let window = client.create(client.root, (0, 0, 40, 40), filled(RED));
    client.set_text(window, AtomEnum::WM_CLASS, b"instance\0Game\0");
    client.set_text(window, AtomEnum::WM_NAME, b"caf\xe9");
    client.map(window);
    wait_for_pixels(&session, &[((160, 120), RED)]);
    let xwayland = children(&session)[0];
    let owner = format!("{:>10}\n", session.pid());
    assert_eq!(fs::read_to_string(&lock).unwrap(), owner);

    let finished = session.stop();
    let surface =
        finished.recording.surfaces().find(|surface| surface.role.as_deref() == Some("x11_window")).unwrap();
    assert_eq!(
        (&*surface.app, surface.title.as_deref(), surface.pid),
        ("Game", Some("café"), Some(std::process::id()))
    );
    assert_eq!(finished.recording.frames_of("Game")[0].index, 0);
    assert_eq!(fallbacks(&finished), [""; 0]);
    // Another test's session may have the number by now.
    assert_ne!(fs::read_to_string(&lock).unwrap_or_default(), owner);
    let status = format!("/proc/{}/status", xwayland.as_raw_pid());
    wait_for("Xwayland to end", || {
        (!fs::read_to_string(&status).is_ok_and(|it| !it.contains("zombie"))).then_some(())
    });
}

fn windows_are_placed_focused_and_made_full_screen(mesa: Mesa) {
    let session = start(mesa);
    let client = connect(&session);
    let game = client.show(client.root, (0, 0, 100, 80), filled(RED));
    client.wait_for_focus(game);
    assert_eq!(client.rect(game), (110, 80, 100, 80));

    let menu = client.show(client.root, (100, 70, 20, 20), filled(BLUE).override_redirect(1));
    wait_for_pixels(&session, &[((100, 70), BLUE), ((119, 89), BLUE), ((120, 90), RED), ((209, 159), RED)]);
    client.wait_for_focus(game);
    client.connection.destroy_window(menu).unwrap();

    let dialog = client.show(client.root, (5, 5, 30, 30), filled(GREEN));
    client.wait_for_focus(dialog);
    wait_for_pixels(&session, &[((5, 5), GREEN), ((119, 89), RED)]);

    client.ask_for_fullscreen(game, true);
    client.wait_for_focus(game);
    wait_for_pixels(&session, &[((0, 0), RED), ((5, 5), RED), ((319, 239), RED)]);
    client.ask_for_fullscreen(game, false);
    wait_for_pixels(&session, &[((5, 5), GREEN)]);
    assert_eq!(client.rect(game), (110, 80, 100, 80));

    let old_game = client.show(client.root, (0, 0, 320, 240), filled(BLUE).override_redirect(1));
    client.wait_for_focus(old_game);
    client.connection.destroy_window(old_game).unwrap();
    client.wait_for_focus(game);
}

fn wayland_clients_go_on_when_xwayland_stalls_or_dies(mesa: Mesa) {
    let session = start(mesa);
    let client = connect(&session);
    client.show(client.root, (5, 5, 30, 30), filled(RED));
    wait_for_pixels(&session, &[((5, 5), RED)]);

    // The window manager now waits for replies that cannot come.
    client.connection.grab_server().unwrap();
    let second = client.create(client.root, (50, 5, 30, 30), filled(GREEN));
    client.connection.map_window(second).unwrap().check().unwrap();
    show_wayland_frames(&session);

    let xwayland = children(&session)[0];
    kill_process(xwayland, Signal::STOP).unwrap();
    show_wayland_frames(&session);
    kill_process(xwayland, Signal::KILL).unwrap();
    show_wayland_frames(&session);

    let client = connect(&session);
    client.show(client.root, (5, 5, 30, 30), filled(BLUE));
    wait_for_pixels(&session, &[((5, 5), BLUE)]);
    let finished = session.stop();
    assert!(finished.status.success());
    assert_eq!(fallbacks(&finished), ["xwayland_exited"]);
}

/// Runs the host's vkcube, which uses xcb, with only `path` to find Xwayland in.
fn run_vkcube_with_path(path: &Path) -> Finished {
    let mut flipscope = Mesa::Host.command(support::flipscope_path());
    flipscope.env("PATH", path);
    let command = ["--", "/usr/bin/env", "-u", "WAYLAND_DISPLAY", "/usr/bin/vkcube", "--c", "3"];
    let finished = Session::start_with(flipscope, "headless", &command).wait();
    assert!(!finished.status.success());
    assert_eq!(fallbacks(&finished), ["no_xwayland"]);
    finished
}

#[test]
fn without_a_working_xwayland_the_summary_says_why() {
    let folder = tempfile::tempdir().unwrap();
    let output = run_vkcube_with_path(folder.path()).unwrapped_output();
    assert!(output.contains("it is not installed; install the package xwayland"), "{output}");

    // A shell takes the display's name for that of a script.
    std::os::unix::fs::symlink("/bin/sh", folder.path().join("Xwayland")).unwrap();
    let output = run_vkcube_with_path(folder.path()).unwrapped_output();
    assert!(
        output.contains("Xwayland did not start: it said") && output.contains("No such file"),
        "{output}"
    );
}

#[test]
fn the_command_gets_a_display_of_its_own_or_with_no_xwayland_none() {
    let display = |options: &[&str]| {
        let mut flipscope = Command::new("env");
        flipscope.arg("DISPLAY=:0").arg(support::flipscope_path());
        let arguments = [options, &["--", "sh", "-c", "echo \"display=${DISPLAY-none}\""]].concat();
        let output = Session::start_with(flipscope, "headless", &arguments).wait().output;
        output.lines().find_map(|line| line.strip_prefix("display=")).unwrap().to_owned()
    };
    assert!(display(&[]).strip_prefix(':').unwrap().parse::<u32>().unwrap() > 0);
    assert_eq!(display(&["--no-xwayland"]), "none");
}

/// A game hides the cursor and confines it to its window, for which Xwayland locks the pointer.
fn grab_pointer(client: &X11Client, window: Window) {
    let connection = &client.connection;
    connection.xfixes_query_version(5, 0).unwrap().reply().unwrap();
    connection.xfixes_hide_cursor(window).unwrap();
    let grab = connection.grab_pointer(
        true,
        window,
        EventMask::POINTER_MOTION,
        GrabMode::ASYNC,
        GrabMode::ASYNC,
        window,
        NONE,
        CURRENT_TIME,
    );
    assert_eq!(grab.unwrap().reply().unwrap().status, GrabStatus::SUCCESS);
}

pub fn a_game_gets_keys_relative_motion_and_a_locked_pointer() {
    guest::shell("modprobe psmouse && sleep 3 && udevadm settle");
    let mut flipscope = Command::new(support::flipscope_path());
    flipscope.env("WAYLAND_DEBUG", "server");
    let session = Session::start_with(flipscope, "kms", &["--renderer", "pixman"]);
    let client = connect(&session);
    let connection = &client.connection;
    let events = EventMask::KEY_PRESS | EventMask::POINTER_MOTION;
    let game = client.show(client.root, (0, 0, 200, 200), filled(RED).event_mask(events));
    client.wait_for_focus(game);
    guest::press(&["w"]);
    client.wait_for_event("the key", |event| matches!(event, Event::KeyPress(key) if key.detail == 25));
    // The kernel drops a position that the tablet already has.
    guest::move_pointer(0.45, 0.45);
    guest::move_pointer(0.5, 0.5);
    client.wait_for_event(
        "motion",
        |event| matches!(event, Event::MotionNotify(it) if (it.event_x, it.event_y) == (100, 100)),
    );

    connection.xinput_xi_query_version(2, 2).unwrap().reply().unwrap();
    let raw_motion = xinput::EventMask {
        deviceid: xinput::Device::ALL_MASTER.into(),
        mask: vec![xinput::XIEventMask::RAW_MOTION],
    };
    connection.xinput_xi_select_events(client.root, &[raw_motion]).unwrap();
    grab_pointer(&client, game);
    wait_for("the lock", || session.output().contains(".locked()").then_some(()));
    // Together these would leave the window and then the screen.
    for _ in 0..8 {
        guest::monitor("mouse_move 100 0");
        client.wait_for_event("raw motion", |event| {
            matches!(event, Event::XinputRawMotion(it) if it.axisvalues_raw.first().is_some_and(|x| x.integral == 100))
        });
    }
    // The compositor's own pointer has not moved, so the window under it is still the game.
    connection.ungrab_pointer(CURRENT_TIME).unwrap().check().unwrap();
    assert_eq!(connection.query_pointer(client.root).unwrap().reply().unwrap().child, game);

    guest::press(&["ctrl-alt-f"]);
    let (width, height) = guest::SCREEN_SIZE;
    wait_for("full screen", || (client.rect(game) == (0, 0, width as u16, height as u16)).then_some(()));
}

/// The user has no name, as in many containers.
pub fn only_the_sessions_own_user_may_connect() {
    let as_user = |id: u32, program: &str| {
        let mut command = Command::new("setpriv");
        command.args([&format!("--reuid={id}"), &format!("--regid={id}"), "--clear-groups", program]);
        command
    };
    let session = Session::start_with(
        as_user(4_321, "flipscope"),
        "headless",
        &["--renderer", "pixman", "-o", "/dev/null"],
    );
    let can_connect =
        |id| as_user(id, "xdpyinfo").env("DISPLAY", session.x11_display()).output().unwrap().status.success();
    assert_eq!([4_321, 1_000].map(can_connect), [true, false]);
}
