//! Tests the nested backend under Weston and sway on KMS, in the guest on the counted clock.

use std::path::Path;
use std::process::Command;

use flipscope::record::Source;

use crate::host::HostCompositor;
use crate::input_log::InputLog;
use crate::support::guest::{self, Screenshot};
use crate::support::vm::Vm;
use crate::support::{Finished, Process, Session, Usage, self_test_statuses, wait_for};
use crate::timed_client::{APP_ID, TimedClient, TimedFrame, assert_times_are_the_hosts, count_mode_changes};
use crate::timing::Span;
use crate::{cases, connect, headless, passthrough, scale, start_nested};

const SMALL_OUTPUT: [&str; 4] = ["--renderer", "pixman", "--mode", "400x300"];
const ORANGE: u32 = 0xff_80_00;

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![
        under_weston,
        under_sway,
        beside_a_busy_window,
        with_gles,
        scale::the_scale_of_sway_is_followed,
        scale::the_scale_of_weston_is_followed,
        passthrough::dmabufs_pass_through_to_weston,
        passthrough::dmabufs_pass_through_to_sway,
        passthrough::a_host_without_dmabufs_gets_composed_frames,
        passthrough::a_buffer_is_held_until_the_host_releases_it,
        passthrough::imports_are_limited_and_end_with_their_buffers,
        the_doctor_sees_a_machine_that_runs_gles_on_the_cpu,
        the_self_test_finds_the_hosts_times_on_the_kernels_counter,
        headless::most_times_are_the_hosts_under_headless_weston,
        headless::most_times_are_the_hosts_under_a_simulated_host,
        // Last, as it adds a DRM device.
        passthrough::a_buffer_is_held_until_the_hosts_fence_signals,
    ]);
}

fn under_weston() {
    let host = HostCompositor::weston_on_kms(1, &["--renderer=pixman"]);
    assert_targets_are_hit(&host);
    assert_the_demo_hits_its_targets(&host);
    let session = start_nested(&host.socket(), &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    assert_appears_on_screen(&mut app, "weston");
    assert_keys_are_forwarded(&mut app);
    assert_eq!(session.stop().recording.header().mode.width, 400);
}

fn under_sway() {
    let host = HostCompositor::sway("pixman");
    assert_targets_are_hit(&host);
    assert_the_demo_hits_its_targets(&host);
    let session = start_nested(&host.socket(), &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    assert_appears_on_screen(&mut app, "sway");
    let input_log = assert_keys_are_forwarded(&mut app);
    assert_the_pointer_is_forwarded(&host, &session, &mut app, &input_log);
    assert_flips_are_estimated_while_hidden(&host, &mut app);
    host.swaymsg("floating enable, resize set 500 320");
    wait_for("the new size", || {
        let screenshot = session.screenshot();
        ((screenshot.width, screenshot.height) == (500, 320)).then_some(())
    });
    host.swaymsg("kill");
    assert!(session.wait().status.success(), "closing the window ends the session");
}

/// By default sway repaints right after a vblank if any window has changed, before flipscope has its feedback.
fn beside_a_busy_window() {
    let host = HostCompositor::sway("pixman");
    let _busy = Process::spawn(Command::new("weston-simple-shm").env("WAYLAND_DISPLAY", host.socket()));
    let session = start_nested(&host.socket(), &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    let mut count_hits = |count| {
        let timed_frames = app.present_timed(vec![1; count], true);
        assert!(!timed_frames.iter().any(TimedFrame::is_early));
        timed_frames.iter().filter(|frame| frame.is_hit()).count()
    };
    // flipscope needs some frames to learn the host's deadline.
    count_hits(60);
    println!("beside a busy window, {} of 40 targets were hit", count_hits(40));
    host.swaymsg("output * max_render_time 4");
    count_hits(10);
    assert_eq!(count_hits(40), 40);
}

/// Asserts that a client's window appears, and returns whether the host got dmabufs.
fn present_with_gles(host: &Path, screenshot_name: &str) -> bool {
    let session = start_nested(host, &["--renderer", "gles", "--mode", "400x300"]);
    assert_appears_on_screen(&mut TimedClient::start(&session), screenshot_name);
    let Finished { output, recording, .. } = session.stop();
    assert_eq!(recording.header().renderer.as_deref(), Some("gles"));
    let used_dmabufs = output.contains(".create_immed(");
    assert_eq!(used_dmabufs, !output.contains("copied through memory"));
    used_dmabufs
}

fn with_gles() {
    let weston = HostCompositor::weston_on_kms(1, &["--renderer=gl"]);
    assert!(!present_with_gles(&weston.socket(), "read-back"));

    // llvmpipe makes its buffers as dumb buffers, which a render node refuses. So the card is mounted over it.
    guest::shell("mount --bind /dev/dri/card0 /dev/dri/renderD128");
    assert!(present_with_gles(&weston.socket(), "dmabuf"));
    drop(weston);
    // Weston's dmabuf feedback has no main device here, so flipscope is the host for that path.
    let host = Session::kms(&["--renderer", "gles", "--mode", "640x480"]);
    // The host listens before it is ready, and starting GLES here may take longer than a nested session waits.
    connect(&host.socket());
    assert!(present_with_gles(&host.socket(), "dmabuf-feedback"));
    host.stop();
    guest::shell("umount /dev/dri/renderD128");
}

/// `doctor` runs under a desktop, and must leave it working.
fn the_doctor_sees_a_machine_that_runs_gles_on_the_cpu() {
    let host = HostCompositor::sway("pixman");
    let output =
        Command::new("flipscope").arg("doctor").env("WAYLAND_DISPLAY", host.socket()).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    println!("{text}");
    for expected in [
        "supports wp_presentation",
        "yes  seatd",
        "(virtio_gpu) drives Virtual-1",
        "runs on the CPU",
        "yes  llvmpipe",
    ] {
        assert!(output.status.success() && text.contains(expected), "{expected}");
    }
    connect(&host.socket()).window().unwrap();
}

fn the_self_test_finds_the_hosts_times_on_the_kernels_counter() {
    let host = HostCompositor::weston_on_kms(1, &["--renderer=pixman"]);
    let mut doctor = Command::new("flipscope");
    doctor.args(["doctor", "--self-test", "-o", "out.json"]).args(SMALL_OUTPUT);
    let output = doctor.env("WAYLAND_DISPLAY", host.socket()).output().unwrap();
    println!("{}", String::from_utf8_lossy(&output.stdout));
    let statuses = self_test_statuses(&std::fs::read_to_string("out.json").unwrap());
    assert_eq!(statuses, ["held", "held", "not_tried", "not_tried", "not_tried", "held"]);
}

/// Misses count even while flipscope is still learning the host's deadline.
fn assert_targets_are_hit(host: &HostCompositor) {
    let session = start_nested(&host.socket(), &SMALL_OUTPUT);
    let mut app = TimedClient::start(&session);
    let gaps = |count| [1, 2, 1, 3, 1].into_iter().cycle().take(count);
    let mut timed_frames = app.present_timed(gaps(300), false);
    timed_frames.extend(app.present_timed(gaps(200), true));
    // Long enough for the kernel to stop its vblank interrupt, and for the phase to move.
    timed_frames.extend(app.present_timed([800, 1, 50], true));
    let missed: Vec<_> = (0..timed_frames.len()).filter(|&index| !timed_frames[index].is_hit()).collect();
    println!("of {} targets, these were missed: {missed:?}", timed_frames.len());
    assert!(!timed_frames.iter().any(TimedFrame::is_early));
    assert!(missed.len() * 100 <= timed_frames.len());

    app.client.sleep_until(app.client.now() + Span::from_millis(2_000)).unwrap();
    let wake_ups_before = Usage::of(session.pid()).wake_ups;
    app.client.sleep_until(app.client.now() + Span::from_millis(10_000)).unwrap();
    assert_eq!(Usage::of(session.pid()).wake_ups, wake_ups_before, "it woke while idle");

    let finished = session.stop();
    assert_times_are_the_hosts(&timed_frames, &finished.output);
    let frames = finished.recording.frames_of(APP_ID);
    for TimedFrame { flip, .. } in &timed_frames {
        let frame = frames.iter().find(|frame| frame.flip == Some(flip.time)).unwrap();
        assert_eq!((frame.timestamps, frame.msc.map(|msc| msc.0)), (Some(Source::Host), Some(flip.seq)));
    }
    println!("learnt guard: {}", frames[frames.len() - 1].guard.unwrap());
    assert!(count_mode_changes(&finished.recording) <= 2);
}

/// The demo presents through the Vulkan layer, which maps each target time to an MSC.
fn assert_the_demo_hits_its_targets(host: &HostCompositor) {
    let demo = ["--", "flipscope", "demo", "--client", "--duration", "4s"];
    let finished = start_nested(&host.socket(), &[&SMALL_OUTPUT[..], &demo].concat()).wait();
    let mscs: Vec<_> =
        finished.recording.frames().filter_map(|frame| frame.msc.zip(frame.target_msc)).collect();
    let hits = mscs.iter().filter(|(presented, target)| presented == target).count();
    println!("the demo hit {hits} of {} targets", mscs.len());
    assert!(mscs.iter().all(|(presented, target)| presented >= target));
    assert!(finished.status.success() && hits > 100 && hits * 100 >= mscs.len() * 99, "{}", finished.output);
}

/// Presents an orange square whose top left quarter a subsurface covers, and looks for it in a screenshot.
fn assert_appears_on_screen(app: &mut TimedClient, screenshot_name: &str) {
    let surface = &app.window.surface;
    let buffer = app.client.buffer((64, 64), ORANGE).unwrap();
    let (_, quarter) = app.client.subsurface(surface).unwrap();
    surface.wl.attach(Some(&buffer), 0, 0);
    surface.wl.damage(0, 0, 64, 64);
    let feedback = app.client.commit(surface).unwrap();
    app.client.wait_presented(&feedback).unwrap();
    let is_orange = |&&[red, green, blue]: &&[u8; 3]| u32::from_be_bytes([0, red, green, blue]) == ORANGE;
    let orange_per_row = wait_for("the client on the screen", || {
        let screenshot = Screenshot::take(screenshot_name);
        let counts =
            screenshot.pixels.chunks(screenshot.width).map(|row| row.iter().filter(is_orange).count());
        let counts: Vec<_> = counts.filter(|&count| count > 0).collect();
        (!counts.is_empty()).then_some(counts)
    });
    // The host's own pointer may cover some of the rows between.
    assert_eq!((orange_per_row.len(), orange_per_row[0], orange_per_row[63]), (64, 32, 64));
    quarter.destroy();
    app.present_untimed();
}

fn assert_keys_are_forwarded(app: &mut TimedClient) -> InputLog {
    let input_log = InputLog::new(&mut app.client);
    input_log.expect_event(&mut app.client, "German");
    guest::press(&["shift-a"]);
    for event in ["mods_depressed: 1,", "key: 30, state: Value(Pressed)", "key: 30, state: Value(Released)"] {
        input_log.expect_event(&mut app.client, event);
    }
    input_log
}

fn assert_the_pointer_is_forwarded(
    host: &HostCompositor,
    session: &Session,
    app: &mut TimedClient,
    input_log: &InputLog,
) {
    let mut assert_forwards = |command, event| {
        host.swaymsg(&format!("seat - cursor {command}"));
        input_log.expect_event(&mut app.client, event);
    };
    // The 64-pixel window is in the middle of 1024 by 768.
    host.swaymsg("seat - cursor set 490 370");
    assert_forwards("move 10 10", "surface_x: 20.0, surface_y: 28.0");
    assert_forwards("press button1", "button: 272, state: Value(Pressed)");
    assert_forwards("release button1", "button: 272, state: Value(Released)");
    assert_forwards("press button5", "Axis {");
    assert!(session.output().lines().any(|line| line.contains(".set_cursor(") && line.contains("nil")));

    let lock = input_log.lock_pointer(&app.client, &app.window.surface);
    app.present_untimed();
    input_log.expect_event(&mut app.client, "Locked");
    wait_for("the host to lock its pointer", || session.output().contains(".locked()").then_some(()));
    lock.destroy();
}

fn assert_flips_are_estimated_while_hidden(host: &HostCompositor, app: &mut TimedClient) {
    host.swaymsg("workspace elsewhere");
    let timed_frames = app.present_timed([1; 200], true);
    assert!(
        timed_frames.iter().all(|frame| frame.is_hit() && frame.flip.flags.is_empty() && frame.flip.seq == 0)
    );
    host.swaymsg("workspace back_and_forth");
    wait_for("the host's own times", || (app.present_untimed().seq > 0).then_some(()));
    assert!(app.present_timed([1; 20], true).iter().all(|frame| frame.is_hit() && frame.flip.seq > 0));
}
