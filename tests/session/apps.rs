//! Tests ordinary programs under GLES on KMS, on the wall clock. Each leaves its screenshot in the job's folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use crate::support::guest::{self, Screenshot};
use crate::support::{Process, Session, wait_for};

const BACKGROUND: [u8; 3] = [15, 18, 23];
/// Leaves the guest's CPUs to the program between two looks at it.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

fn is_background(pixel: [u8; 3]) -> bool {
    pixel.iter().zip(BACKGROUND).all(|(&channel, background)| channel.abs_diff(background) <= 1)
}

/// Runs `command` until `min_pixels` of the screen match `is_expected`, and then calls `while_on_screen`.
fn assert_appears(
    command: &[&str],
    min_pixels: usize,
    is_expected: impl Fn([u8; 3]) -> bool,
    while_on_screen: impl FnOnce(&Session),
) {
    let session = Session::kms(&[]);
    let mut app = Process::spawn(session.client(command[0]).args(&command[1..]));
    let name = command[0].rsplit('/').next().unwrap();
    wait_for(name, || {
        assert!(app.is_running(), "{name} ended");
        std::thread::sleep(POLL_INTERVAL);
        // Until the first flip, a screenshot could still show the console.
        if !session.has_recorded_frame(|frame| frame.flip.is_some()) {
            return None;
        }
        let pixels = Screenshot::take(name).count(|pixel| !is_background(pixel) && is_expected(pixel));
        (pixels >= min_pixels).then_some(())
    });
    while_on_screen(&session);
    assert!(app.is_running(), "{name} ended");
    drop(app);
    let recording = session.stop().recording;
    assert_eq!(recording.header().renderer.as_deref(), Some("gles"));
    assert!(recording.frames().any(|frame| frame.flip.is_some()));
}

fn is_colourful([red, green, blue]: [u8; 3]) -> bool {
    red.max(green).max(blue) - red.min(green).min(blue) > 60
}

pub fn vkcube() {
    assert_appears(&["vkcube"], 2_000, is_colourful, |_| ());
}

pub fn simple_egl() {
    assert_appears(&["weston-simple-egl"], 500, is_colourful, |_| ());
}

pub fn terminal() {
    let folder = tempfile::tempdir().unwrap();
    let shell = folder.path().join("save-a-line");
    fs::write(&shell, "#!/bin/sh\nread -r line\necho \"$line\" >line\nmv line typed\nexec cat\n").unwrap();
    fs::set_permissions(&shell, Permissions::from_mode(0o755)).unwrap();
    let type_a_line = |session: &Session| {
        guest::press(&["shift-dot", "o", "k", "ret"]);
        let mut line = wait_for("the typed line", || fs::read(session.folder().join("typed")).ok());
        // A key repeats if the slow guest handles its release late.
        line.dedup();
        assert_eq!(String::from_utf8_lossy(&line), ">ok\n");
        Screenshot::take("typed");
    };
    assert_appears(
        &["weston-terminal", &format!("--shell={}", shell.display())],
        100_000,
        |_| true,
        type_a_line,
    );
}

pub fn mpv() {
    // Without --gpu-sw, mpv refuses software GL and then aborts in its search for X11.
    let command = "mpv --no-config --really-quiet --ao=null --vo=gpu --gpu-context=wayland --gpu-sw --profile=fast \
        av://lavfi:testsrc=size=320x240:rate=5";
    assert_appears(&command.split(' ').collect::<Vec<_>>(), 30_000, is_colourful, |_| ());
}

pub fn gtk() {
    assert_appears(&["gtk3-demo"], 100_000, |[red, green, blue]| red.min(green).min(blue) > 220, |_| ());
}

pub fn sdl() {
    assert_appears(&["/usr/libexec/installed-tests/SDL3/testsprite"], 5_000, is_colourful, |_| ());
}
