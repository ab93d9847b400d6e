//! An engine's frame loop around `flipscope::pacer`, on a simulated display in virtual time.
//!
//!     cargo run --example frame_loop --no-default-features
//!
//! The load rises and falls again, and the adaptive pacer follows it from 60 to 30 fps and back.

use flipscope::pacer::{Feedback, Pacer, Plan, Strategy};
use flipscope::timing::{Grid, Msc, Period, Refresh, Span, Time};

/// Models a double-buffered swapchain with `VK_GOOGLE_display_timing`.
struct Swapchain {
    vblanks: Grid,
}

impl Swapchain {
    /// Shows a frame that is ready at `ready`, and returns when it was shown and its timing record.
    fn present(&self, plan: &Plan, ready: Time) -> (Time, Feedback) {
        let vblank_from = |time| self.vblanks.time_of(self.vblanks.first_at_or_after(time));
        let earliest = vblank_from(ready);
        let actual = earliest.max(vblank_from(plan.target.unwrap_or(ready)));
        (actual, Feedback::new(plan.id, actual, earliest, earliest - ready))
    }
}

fn main() {
    let period = Period::from_hz(60.0);
    let swapchain = Swapchain { vblanks: Grid { msc: Msc(0), time: Time::ZERO, period } };
    let mut pacer = Pacer::new(Strategy::Adaptive, Refresh::fixed(period));
    let mut now = Time::ZERO;

    println!("second  work  frames  missed");
    for (second, work_ms) in (1..).zip([8, 8, 22, 22, 8, 8]) {
        let mut frames = 0;
        let mut missed = 0;
        while now < Time::ZERO + Span::from_millis(1_000 * second) {
            let plan = pacer.plan(now);
            // An engine sleeps until `plan.start`, polls input and draws the world as of `plan.animation`.
            let ready = plan.start + Span::from_millis(work_ms);
            let (shown, feedback) = swapchain.present(&plan, ready);
            // With two images the next acquire returns at the flip, which also satisfies `pacer.wait_for()`.
            now = shown;
            frames += 1;
            missed += u32::from(pacer.feedback(feedback));
        }
        println!("{second:6} {work_ms:2} ms {frames:7} {missed:7}");
    }
}
