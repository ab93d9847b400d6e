//! The rig itself.

use std::fs::{self, File};
use std::io::Read;
use std::time::{Duration, Instant};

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
    Vm::counted().run(cases![
        the_monitor_sees_the_screen_and_presses_keys,
        reading_and_printing_wait_for_nothing,
        the_kernel_stalls_no_program,
    ]);
}

/// A wait for the host would make the counted clock leap.
fn reading_and_printing_wait_for_nothing() {
    let waits = || {
        let status = fs::read_to_string("/proc/thread-self/status").unwrap();
        status.lines().find(|line| line.starts_with("voluntary_ctxt_switches")).unwrap().to_owned()
    };
    let before = waits();
    println!("read {} bytes for the first time", fs::read("/usr/bin/perf").unwrap().len());
    assert!(guest::is_inside());
    assert_eq!(waits(), before);
}

/// A heap that has grown page by page is what khugepaged goes to work on, every ten seconds.
fn the_kernel_stalls_no_program() {
    let _heap: Vec<_> = (0..16_000).map(|_| vec![1_u8; 4_000]).collect();
    let (start, mut longest) = (Instant::now(), Duration::ZERO);
    while start.elapsed() < Duration::from_secs(11) {
        std::thread::sleep(Duration::from_millis(1));
        let woken = Instant::now();
        // Large enough for a mapping of its own, which waits while the kernel works on this process's memory.
        drop(std::hint::black_box(Vec::<u8>::with_capacity(64 << 20)));
        longest = longest.max(woken.elapsed());
    }
    assert!(longest < Duration::from_micros(300), "stalled for {longest:?}");
}

fn the_monitor_sees_the_screen_and_presses_keys() {
    fs::write("/dev/tty1", "\x1b[42m\x1b[2J").unwrap();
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
