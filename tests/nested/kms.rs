//! Under Weston and sway on KMS, on the counted clock.

use std::path::Path;
use std::process::Command;

use flipscope::record::Source;

use crate::app::{App, assert_times_are_the_hosts, clock_changes};
use crate::desktop::Desktop;
use crate::support::guest::{self, Screenshot};
use crate::support::vm::Vm;
use crate::support::{Finished, Process, Session, Usage, wait_for};
use crate::timing::Span;
use crate::typist::Typist;
use crate::{cases, connect, nest};

const SMALL: [&str; 4] = ["--renderer", "pixman", "--mode", "400x300"];
const ORANGE: u32 = 0xff_80_00;

#[test]
fn on_kms() {
    Vm::counted().run(cases![
        under_weston,
        under_sway,
        beside_a_busy_window,
        with_gles,
        the_doctor_sees_a_machine_that_runs_gles_on_the_cpu
    ]);
}

fn weston(renderer: &str) -> Desktop {
    Desktop::weston(Command::new("weston"), &["--backend=drm", "--renderer", renderer])
}

fn under_weston() {
    let desktop = weston("pixman");
    let log = targets_are_hit(&desktop);
    assert!(log.contains(".set_timestamp("), "Weston's commit-timing was not used");
    the_demo_hits_its_targets(&desktop);
    let session = nest(&desktop.socket(), &SMALL);
    let mut app = App::start(&session);
    is_on_screen(&mut app, "weston");
    keys_come_through(&mut app);
    assert_eq!(session.stop().recording.header().mode.width, 400);
}

fn under_sway() {
    let desktop = Desktop::sway();
    targets_are_hit(&desktop);
    the_demo_hits_its_targets(&desktop);
    let session = nest(&desktop.socket(), &SMALL);
    let mut app = App::start(&session);
    is_on_screen(&mut app, "sway");
    let typist = keys_come_through(&mut app);
    the_pointer_comes_through(&desktop, &session, &mut app, &typist);
    a_hidden_window_is_estimated(&desktop, &mut app);
    desktop.tell_sway("floating enable, resize set 500 320");
    wait_for("the new size", || {
        Some(session.screenshot()).filter(|shot| (shot.width, shot.height) == (500, 320))
    });
    desktop.tell_sway("kill");
    assert!(session.wait().status.success(), "closing the window ends the session");
}

/// By default sway repaints right after a vblank if any window has changed, which is before we hear of it.
fn beside_a_busy_window() {
    let desktop = Desktop::sway();
    let _busy = Process::spawn(Command::new("weston-simple-shm").env("WAYLAND_DISPLAY", desktop.socket()));
    let session = nest(&desktop.socket(), &SMALL);
    let mut app = App::start(&session);
    let mut hits = |count| {
        let shots = app.aim(vec![1; count], true);
        assert!(!shots.iter().any(|shot| shot.is_early()));
        shots.iter().filter(|shot| shot.is_hit()).count()
    };
    // Time to learn the host's deadline.
    hits(60);
    println!("beside a busy window, {} of 40 targets were hit", hits(40));
    desktop.tell_sway("output * max_render_time 4");
    hits(10);
    assert_eq!(hits(40), 40);
}

/// Returns whether the host got dmabufs.
fn gles_is_on_screen(host: &Path, name: &str) -> bool {
    let session = nest(host, &["--renderer", "gles", "--mode", "400x300"]);
    is_on_screen(&mut App::start(&session), name);
    let Finished { output, recording, .. } = session.stop();
    assert_eq!(recording.header().renderer.as_deref(), Some("gles"));
    assert_eq!(output.contains(".create_immed("), !output.contains("copied through memory"));
    output.contains(".create_immed(")
}

fn with_gles() {
    let desktop = weston("gl");
    assert!(!gles_is_on_screen(&desktop.socket(), "read-back"));

    // llvmpipe makes its buffers as dumb buffers, which a render node refuses. The card stands in for it.
    let mount =
        |command: &[&str]| assert!(Command::new(command[0]).args(&command[1..]).status().unwrap().success());
    mount(&["mount", "--bind", "/dev/dri/card0", "/dev/dri/renderD128"]);
    assert!(gles_is_on_screen(&desktop.socket(), "dmabuf"));
    drop(desktop);
    // Weston names no main device here, and flipscope does.
    let host = Session::kms(&["--renderer", "gles", "--mode", "640x480"]);
    // It listens before it is ready, and starting GLES here may outlast a nested session's patience.
    connect(&host.socket());
    assert!(gles_is_on_screen(&host.socket(), "dmabuf-feedback"));
    host.stop();
    mount(&["umount", "/dev/dri/renderD128"]);
}

/// Under a running desktop, which it must not disturb.
fn the_doctor_sees_a_machine_that_runs_gles_on_the_cpu() {
    let desktop = Desktop::sway();
    let output =
        Command::new("flipscope").arg("doctor").env("WAYLAND_DISPLAY", desktop.socket()).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    println!("{text}");
    for found in [
        "tells when frames are shown",
        "yes  seatd",
        "(virtio_gpu) drives Virtual-1",
        "runs on the CPU",
        "yes  llvmpipe",
    ] {
        assert!(output.status.success() && text.contains(found), "{found}");
    }
    connect(&desktop.socket()).window().unwrap();
}

/// Returns the session's log. The frames from which the host's deadline is learnt count too.
fn targets_are_hit(desktop: &Desktop) -> String {
    let session = nest(&desktop.socket(), &SMALL);
    let mut app = App::start(&session);
    let gaps = |count| [1, 2, 1, 3, 1].into_iter().cycle().take(count);
    let mut shots = app.aim(gaps(300), false);
    shots.extend(app.aim(gaps(200), true));
    // Long enough for the kernel to stop its vblank interrupt, and for the phase to move.
    shots.extend(app.aim([800, 1, 50], true));
    let missed: Vec<_> = (0..shots.len()).filter(|&index| !shots[index].is_hit()).collect();
    println!("of {} targets, these were missed: {missed:?}", shots.len());
    assert!(!shots.iter().any(|shot| shot.is_early()));
    assert!(missed.len() * 100 <= shots.len());

    app.client.sleep_until(app.client.now() + Span::from_millis(2_000)).unwrap();
    let resting = Usage::of(session.pid()).wake_ups;
    app.client.sleep_until(app.client.now() + Span::from_millis(10_000)).unwrap();
    assert_eq!(Usage::of(session.pid()).wake_ups, resting, "it woke while idle");

    let finished = session.stop();
    assert_times_are_the_hosts(&shots, &finished.output);
    let frames = finished.recording.frames_of("aimer");
    for shot in &shots {
        let frame = frames.iter().find(|frame| frame.flip == Some(shot.flip.time)).unwrap();
        assert_eq!((frame.timestamps, frame.msc.map(|msc| msc.0)), (Some(Source::Host), Some(shot.flip.seq)));
    }
    println!("learnt guard: {}", frames[frames.len() - 1].guard.unwrap());
    assert!(clock_changes(&finished.recording) <= 2);
    finished.output
}

/// Through the layer, which maps each time to a vblank.
fn the_demo_hits_its_targets(desktop: &Desktop) {
    let demo = ["--", "flipscope", "demo", "--client", "--duration", "4s"];
    let finished = nest(&desktop.socket(), &[&SMALL[..], &demo].concat()).wait();
    let aimed: Vec<_> =
        finished.recording.frames().filter_map(|frame| frame.msc.zip(frame.target_msc)).collect();
    let hits = aimed.iter().filter(|(shown, target)| shown == target).count();
    println!("the demo hit {hits} of {} targets", aimed.len());
    assert!(aimed.iter().all(|(shown, target)| shown >= target));
    assert!(finished.status.success() && hits > 100 && hits * 100 >= aimed.len() * 99, "{}", finished.output);
}

/// Shows an orange square that lacks its top left quarter.
fn is_on_screen(app: &mut App, name: &str) {
    let (surface, buffer) = (&app.window.surface, app.client.buffer((64, 64), ORANGE).unwrap());
    let (_, quarter) = app.client.subsurface(surface).unwrap();
    surface.wl.attach(Some(&buffer), 0, 0);
    surface.wl.damage(0, 0, 64, 64);
    let feedback = app.client.commit(surface).unwrap();
    app.client.flip(&feedback).unwrap();
    let is_orange = |&&[red, green, blue]: &&[u8; 3]| u32::from_be_bytes([0, red, green, blue]) == ORANGE;
    let rows = wait_for("the client on the screen", || {
        let shot = Screenshot::take(name);
        let rows = shot.pixels.chunks(shot.width).map(|row| row.iter().filter(is_orange).count());
        Some(rows.filter(|&count| count > 0).collect::<Vec<_>>()).filter(|rows| !rows.is_empty())
    });
    // The host's own pointer may cover some of the rows between.
    assert_eq!((rows.len(), rows[0], rows[63]), (64, 32, 64));
    quarter.destroy();
    app.show();
}

fn keys_come_through(app: &mut App) -> Typist {
    let typist = Typist::listen(&mut app.client);
    typist.expect(&mut app.client, "German");
    guest::press(&["shift-a"]);
    for event in ["mods_depressed: 1,", "key: 30, state: Value(Pressed)", "key: 30, state: Value(Released)"] {
        typist.expect(&mut app.client, event);
    }
    typist
}

fn the_pointer_comes_through(desktop: &Desktop, session: &Session, app: &mut App, typist: &Typist) {
    let mut act = |command, event| {
        desktop.tell_sway(&format!("seat - cursor {command}"));
        typist.expect(&mut app.client, event);
    };
    // The 64-pixel window is in the middle of 1024 by 768.
    desktop.tell_sway("seat - cursor set 490 370");
    act("move 10 10", "surface_x: 20.0, surface_y: 28.0");
    act("press button1", "button: 272, state: Value(Pressed)");
    act("release button1", "button: 272, state: Value(Released)");
    act("press button5", "Axis {");
    assert!(session.output().lines().any(|line| line.contains(".set_cursor(") && line.contains("nil")));

    let lock = typist.lock(&app.client, &app.window.surface);
    app.show();
    typist.expect(&mut app.client, "Locked");
    wait_for("the host to lock its pointer", || session.output().contains(".locked()").then_some(()));
    lock.destroy();
}

fn a_hidden_window_is_estimated(desktop: &Desktop, app: &mut App) {
    desktop.tell_sway("workspace elsewhere");
    let shots = app.aim([1; 200], true);
    assert!(shots.iter().all(|shot| shot.is_hit() && shot.flip.flags.is_empty() && shot.flip.seq == 0));
    desktop.tell_sway("workspace back_and_forth");
    wait_for("the host's own times", || (app.show().seq > 0).then_some(()));
    assert!(app.aim([1; 20], true).iter().all(|shot| shot.is_hit() && shot.flip.seq > 0));
}
