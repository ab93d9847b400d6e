//! Tests of the rig itself.

use std::fs::{self, File};
use std::io::Read;
use std::time::{Duration, Instant};

use crate::support::guest::{self, Screenshot};
use crate::support::{rig, wait_for};

#[test]
fn with_current_mesa_enters_the_tree() {
    let release = rig::with_current_mesa("cat").arg("/etc/debian_version").output().unwrap().stdout;
    assert!(release.starts_with(b"forky"), "{}", String::from_utf8_lossy(&release));
}

/// The counted clock jumps ahead while the guest waits for the host.
pub fn reading_and_printing_wait_for_nothing() {
    let waits = || {
        let status = fs::read_to_string("/proc/thread-self/status").unwrap();
        status.lines().find(|line| line.starts_with("voluntary_ctxt_switches")).unwrap().to_owned()
    };
    let before = waits();
    println!("read {} bytes for the first time", fs::read("/usr/bin/perf").unwrap().len());
    assert!(guest::is_inside());
    assert_eq!(waits(), before);
}

/// Every ten seconds khugepaged, if it is on, stalls a process whose heap has grown page by page.
/// udev's idle workers, if the job does not wait for them, take the CPU when they exit.
pub fn the_system_stalls_no_program() {
    const SLEEP: Duration = Duration::from_millis(1);
    let _heap: Vec<_> = (0..16_000).map(|_| vec![1_u8; 4_000]).collect();
    let start = Instant::now();
    let mut longest = Duration::ZERO;
    while start.elapsed() < Duration::from_secs(11) {
        let due = Instant::now() + SLEEP;
        std::thread::sleep(SLEEP);
        // Large enough for a mapping of its own, which waits while the kernel works on this process's memory.
        drop(std::hint::black_box(Vec::<u8>::with_capacity(64 << 20)));
        longest = longest.max(due.elapsed());
    }
    println!("the longest stall was {longest:?}");
    assert!(longest < Duration::from_micros(300));
}

pub fn the_monitor_sees_the_screen_and_presses_keys() {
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
