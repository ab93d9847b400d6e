//! Checks that the debug log explains the scheduler's decisions.

use std::io::{self, Write};
use std::sync::{LazyLock, mpsc};

use tracing::Dispatch;
use tracing::level_filters::LevelFilter;

use super::*;

/// While only one subscriber exists, `tracing` decides whether an event is enabled from the first thread that
/// reaches it, which may belong to another test. A second subscriber makes it ask all of them.
static SILENT_SUBSCRIBER: LazyLock<Dispatch> =
    LazyLock::new(|| Dispatch::new(tracing_subscriber::fmt().with_max_level(LevelFilter::OFF).finish()));

struct ChannelWriter(mpsc::Sender<Vec<u8>>);

impl Write for ChannelWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes.to_vec()).unwrap();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The lines that `run` logs under `RUST_LOG=flipscope::scheduler=debug`, without their time, level and
/// module.
fn debug_log(run: impl FnOnce()) -> Vec<String> {
    LazyLock::force(&SILENT_SUBSCRIBER);
    let (sender, receiver) = mpsc::channel();
    let subscriber = tracing_subscriber::fmt()
        .with_env_filter("flipscope::scheduler=debug")
        .with_writer(move || ChannelWriter(sender.clone()))
        .with_ansi(false)
        .with_level(false)
        .with_target(false)
        .without_time()
        .finish();
    tracing::subscriber::with_default(subscriber, run);
    let log = String::from_utf8(receiver.try_iter().flatten().collect()).unwrap();
    log.lines().map(|line| line.trim().to_owned()).collect()
}

/// Asserts that lines which begin as `expected` says are logged once each, in that order.
#[track_caller]
fn assert_logged(log: &[String], expected: &[&str]) {
    let found: Vec<_> = log
        .iter()
        .filter_map(|line| expected.iter().copied().find(|start| line.starts_with(start)))
        .collect();
    assert_eq!(found, expected, "the log was:\n{}", log.join("\n"));
}

/// 100 Hz, with vblank n at 1000 s + 10 n ms.
fn driver_from_msc_0(fixed_lead: Option<Span>) -> TestDriver {
    TestDriver::new(SimulatedDisplay::new(Refresh::fixed(Period::from_hz(100.0)), Msc(0), START), fixed_lead)
}

#[test]
fn the_log_says_what_was_blocked_discarded_and_latched() {
    let log = debug_log(|| {
        let mut driver = driver_from_msc_0(Some(ms(1.0)));
        driver.commit(1, mailbox());
        driver.commit(1, fifo());
        let fenced = driver.commit(1, Commit { fenced: true, ..not_before(mailbox(), 25.0) });
        driver.run_to(22.0);
        driver.scheduler.fence_signalled(1, fenced, driver.now);
        driver.run_to(50.0);
    });
    assert_logged(
        &log,
        &[
            "commit discarded surface=1 commit=1 reason=Replaced",
            "commit blocked surface=1 commit=3 blocker=fifo_barrier",
            "latch planned msc=1 reason=SceneFinal due=1000.000000s",
            "commit latched surface=1 commit=2 msc=1",
            "commit blocked surface=1 commit=3 blocker=vblank(3)",
            "commit presented surface=1 commit=2 msc=1",
            "commit blocked surface=1 commit=3 blocker=fence",
            "latch planned msc=3 reason=Deadline due=1000.029000s vblank=1000.030000s lead=1.000ms",
            "commit latched surface=1 commit=3 msc=3",
            "flip submitted msc=3 tear=false compose_time=0.300ms slack=0.700ms",
            "commit presented surface=1 commit=3 msc=3 target_msc=3",
        ],
    );
}

#[test]
fn the_log_follows_a_missed_flip_to_a_longer_guard_and_lead() {
    let log = debug_log(|| {
        let mut driver = driver_from_msc_0(None);
        driver.missed_flips = vec![1];
        for millis in [30.0, 60.0] {
            driver.commit(1, mailbox());
            driver.run_to(millis);
        }
    });
    assert_logged(
        &log,
        &[
            "lead changed lead=2.800ms cause=\"first estimate\"",
            "flip missed its vblank planned_msc=1 msc=2 slack=2.500ms",
            "guard changed from=0.000ms to=1.300ms cause=\"a miss after few hits\"",
            "lead changed lead=4.100ms cause=\"guard\"",
        ],
    );
}

#[test]
fn the_log_says_why_a_flip_was_held_back() {
    let log = debug_log(|| {
        let mut driver = driver_from_msc_0(Some(ms(1.0)));
        driver.late_wakes = vec![ms(3.0)];
        driver.commit(1, mailbox());
        driver.run_to(50.0);
    });
    assert_logged(
        &log,
        &[
            "latch began msc=1 late_by=3.000ms",
            "flip held back for a later vblank msc=1 cause=\"the vblank has passed\"",
            "commit latched surface=1 commit=1 msc=2",
        ],
    );
}

#[test]
fn the_log_announces_a_resync_flip() {
    let log = debug_log(|| {
        let mut driver = driver_that_loses_its_phase();
        driver.commit(1, not_before(fifo(), 10_006.0));
        driver.run_to(11_000.0);
    });
    assert_logged(
        &log,
        &["predicting vblanks from flips alone", "resync flip needed", "vblank clock restarted"],
    );
}
