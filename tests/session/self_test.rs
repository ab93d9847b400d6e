//! Runs `doctor --self-test` on the rig's KMS and on the simulated display.

use std::fs;
use std::time::{Duration, Instant};

use crate::support::guest::{self, shell};
use crate::support::{Session, flipscope, self_test_statuses};

const HOST_NAME: &str = "lab-laptop";

pub fn it_passes_for_an_ordinary_user_on_a_vt() {
    shell(&format!("chown tester /dev/tty1; echo {HOST_NAME} >/proc/sys/kernel/hostname"));
    // logind would give the user at the console these rights.
    shell("chmod o+rw /dev/dri/renderD128 /dev/dri/card0");
    let start = Instant::now();
    // The names get into doctor's own findings through the path of a desktop that is not there.
    let script = format!(
        "exec 3<>/dev/tty1; WAYLAND_DISPLAY=/home/tester/tester-on-{HOST_NAME} flipscope doctor --self-test --backend kms"
    );
    let output = guest::as_user("setsid").args(["--wait", "sh", "-c", &script]).output().unwrap();
    shell("chmod o-rw /dev/dri/renderD128 /dev/dri/card0");
    let text = String::from_utf8_lossy(&output.stdout);
    println!("{text}it took {:?}", start.elapsed());
    assert!(output.status.success() && start.elapsed() < Duration::from_secs(60), "{output:?}");
    assert!(text.contains("4 held, 0 failed, 2 not tried, on Virtual-1") && text.contains(HOST_NAME));

    let name = text.split("Saved to ").nth(1).unwrap().split(',').next().unwrap();
    let file = fs::read_to_string(format!("/home/tester/{name}")).unwrap();
    assert_eq!(self_test_statuses(&file), ["held", "held", "held", "not_tried", "not_tried", "held"]);
    assert!(file.contains("virtio_gpu") && file.contains("HOME/USER-on-HOST"), "{file}");
    assert!(!file.contains("tester") && !file.contains(HOST_NAME), "{file}");
}

pub fn it_tries_tearing_and_variable_refresh_when_headless() {
    let mut doctor = flipscope(&std::env::current_dir().unwrap());
    let output = doctor
        .args("doctor --self-test --renderer pixman --mode 640x480 -o out.json".split(' '))
        .output()
        .unwrap();
    println!("{}", String::from_utf8_lossy(&output.stdout));
    assert!(output.status.success(), "{output:?}");
    let file = fs::read_to_string("out.json").unwrap();
    assert_eq!(self_test_statuses(&file), ["not_tried", "held", "not_tried", "held", "held", "held"]);
    assert_eq!(file.matches("on the simulated display").count(), 4);
}

pub fn it_fails_and_still_writes_its_file_when_the_display_is_taken() {
    let session = Session::kms(&["--renderer", "pixman"]);
    let mut doctor = flipscope(session.folder());
    let output = doctor.args("doctor --self-test --backend kms -o out.json".split(' ')).output().unwrap();
    println!("{}", String::from_utf8_lossy(&output.stdout));
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    let file = fs::read_to_string(session.folder().join("out.json")).unwrap();
    assert_eq!(
        self_test_statuses(&file),
        ["failed", "not_tried", "not_tried", "not_tried", "not_tried", "not_tried"]
    );
    session.stop();
}
