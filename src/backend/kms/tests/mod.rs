//! Tests the KMS backend against each profile of the fake device, for driver behaviour that no virtual GPU has.

mod flips;
mod planes;
mod selection;
mod sessions;
mod tearing;
mod ticks;

use super::fake::Profile;
use crate::record::Fallback;
use crate::timing::Span;

/// Runs `test` on each profile, which it names first, so that a failure shows which one it was.
fn on_each(profiles: impl IntoIterator<Item = Profile>, test: impl Fn(Profile)) {
    for profile in profiles {
        println!("profile: {}", profile.name);
        test(profile);
    }
}

fn ms(millis: f64) -> Span {
    Span::from_secs_f64(millis / 1e3)
}

fn names(fallbacks: &[Fallback]) -> Vec<&str> {
    fallbacks.iter().map(|fallback| &*fallback.name).collect()
}

/// How far a reported flip time may be from the truth: the kernel's truncation, or a driver's delay in stamping it.
fn error_limit(profile: Profile) -> Span {
    Span::from_micros(if profile.has_counter() { 1 } else { 140 })
}
