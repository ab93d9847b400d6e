//! The hitches that `demo --hitches` plants. Each has a function of its own, for the summary to name.

use std::hint::black_box;
use std::thread;

use super::game::spin_until;
use crate::sys;
use crate::timing::Span;

pub struct Hitch {
    /// How long after the first frame it comes. The times are uneven, so that they form no pattern.
    pub after: Span,
    pub duration: Span,
    pub description: &'static str,
    pub stall: fn(Span),
}

pub const HITCHES: [Hitch; 3] = [
    Hitch {
        after: Span::from_millis(1_000),
        duration: Span::from_millis(160),
        description: "computes in find_paths",
        stall: find_paths,
    },
    Hitch {
        after: Span::from_millis(2_100),
        duration: Span::from_millis(130),
        description: "sleeps in poll_server",
        stall: poll_server,
    },
    Hitch {
        after: Span::from_millis(3_900),
        duration: Span::from_millis(100),
        description: "waits for another thread in load_texture",
        stall: load_texture,
    },
];

pub fn announce() {
    for Hitch { after, duration, description, .. } in HITCHES {
        eprintln!(
            "flipscope: planted at {:.1} s: for {duration} the demo {description}",
            after.as_secs_f64()
        );
    }
}

// Each ends in a `black_box` of its own. Otherwise the compiler could turn its last call into a jump, or merge it with
// a function that has the same code, and a stack would not name it.

#[inline(never)]
fn find_paths(duration: Span) {
    spin_until(sys::now() + duration);
    black_box("find_paths");
}

#[inline(never)]
fn poll_server(duration: Span) {
    thread::sleep(duration.into());
    black_box("poll_server");
}

#[inline(never)]
fn load_texture(duration: Span) {
    let _ = thread::spawn(move || thread::sleep(duration.into())).join();
    black_box("load_texture");
}
