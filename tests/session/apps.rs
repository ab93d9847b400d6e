//! Ordinary programs under GLES on KMS. Each leaves its screenshot in the job's folder.

use crate::client::Client;
use crate::support::guest::{self, Screenshot};
use crate::support::{Process, Session, wait_for};

const BACKGROUND: [u8; 3] = [15, 18, 23];

fn is_background(pixel: [u8; 3]) -> bool {
    pixel.iter().zip(BACKGROUND).all(|(&channel, background)| channel.abs_diff(background) <= 1)
}

/// Runs `command` until enough pixels pass `test`.
fn shows(command: &[&str], enough: usize, test: impl Fn([u8; 3]) -> bool, then: impl FnOnce(&Session)) {
    let session = Session::kms(&[]);
    // Until flipscope answers, the screen is still the console's.
    Client::connect(&session);
    let mut app = Process::spawn(session.client(command[0]).args(&command[1..]));
    let name = command[0].rsplit('/').next().unwrap();
    wait_for(name, || {
        assert!(app.is_running(), "{name} ended");
        std::thread::sleep(std::time::Duration::from_secs(2));
        (Screenshot::take(name).count(|pixel| !is_background(pixel) && test(pixel)) >= enough).then_some(())
    });
    then(&session);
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
    shows(&["vkcube"], 2_000, is_colourful, |_| ());
}

pub fn simple_egl() {
    shows(&["weston-simple-egl"], 500, is_colourful, |_| ());
}

pub fn terminal() {
    shows(
        &["weston-terminal", "--shell=/bin/sh"],
        100_000,
        |_| true,
        |session| {
            guest::press(&["shift-dot", "o", "k", "ret"]);
            wait_for("the typed command", || session.folder().join("ok").exists().then_some(()));
            Screenshot::take("typed");
        },
    );
}

pub fn mpv() {
    // Left to itself, mpv refuses software GL and then aborts in its search for X11.
    let command = "mpv --no-config --really-quiet --ao=null --vo=gpu --gpu-context=wayland --gpu-sw --profile=fast \
        av://lavfi:testsrc=size=320x240:rate=5";
    shows(&command.split(' ').collect::<Vec<_>>(), 30_000, is_colourful, |_| ());
}

pub fn gtk() {
    shows(&["gtk3-demo"], 100_000, |[red, green, blue]| red.min(green).min(blue) > 220, |_| ());
}

pub fn sdl() {
    shows(&["/usr/libexec/installed-tests/SDL3/testsprite"], 5_000, is_colourful, |_| ());
}
