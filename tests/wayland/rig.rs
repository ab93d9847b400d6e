//! The rig itself.

use std::fs::File;
use std::io::Read;

use crate::cases;
use crate::support::guest::{self, Screenshot};
use crate::support::vm::Vm;
use crate::support::{rig, wait_for};

#[test]
fn the_tree_runs_without_a_vm() {
    let Some(mut command) = rig::with_current_mesa("cat") else { return };
    let release = command.arg("/etc/debian_version").output().unwrap().stdout;
    assert!(release.starts_with(b"forky"), "{}", String::from_utf8_lossy(&release));
}

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![the_monitor_sees_the_screen_and_presses_keys]);
}

fn the_monitor_sees_the_screen_and_presses_keys() {
    std::fs::write("/dev/tty1", "\x1b[42m\x1b[2J").unwrap();
    wait_for("a green console", || {
        let shot = Screenshot::take("console");
        (shot.at(shot.width / 2, shot.height / 2) == [0, 170, 0]).then_some(())
    });
    let mut console = File::open("/dev/tty1").unwrap();
    guest::press(&["shift-o", "k", "ret"]);
    let mut typed = [0; 3];
    console.read_exact(&mut typed).unwrap();
    assert_eq!(&typed, b"Ok\n");
    assert_eq!(guest::as_user("whoami").output().unwrap().stdout, b"tester\n");
}
