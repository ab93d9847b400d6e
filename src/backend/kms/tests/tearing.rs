//! Async flips: which of them are recorded as torn, and what happens when the driver refuses them.

use smithay::backend::allocator::format::FormatSet;
use smithay::backend::allocator::{Format, Fourcc, Modifier};

use super::{error_limit, ms, names, on_each};
use crate::backend::kms::fake::{
    AMDGPU, FakeSession, Fault, HARDWARE, I915, I915_BEFORE_GEN_12, NVIDIA, PROFILES, Profile, fixed,
    variable,
};
use crate::backend::kms::quirks::async_flip_formats;
use crate::record::Source;
use crate::timing::PresentMode;

const COMPRESSED: Modifier = Modifier::I915_y_tiled_gen12_mc_ccs;

/// Presents frames with vsync off, checks each record against what the device really did, and returns how many tore.
fn present_immediately(session: &mut FakeSession, count: usize) -> usize {
    let mut torn_count = 0;
    for _ in 0..count {
        session.run_until(session.now() + ms(1.7));
        let frame = session.present(PresentMode::Immediate, None);
        let device = &session.flipper.device;
        let truth = device.flips.last().unwrap();
        // Without a counter, a flip that fell into the blanking cannot be told from one that tore.
        let is_unknowable = !device.profile.has_counter() && truth.time - frame.submit.unwrap() < ms(0.7);
        assert!(frame.torn == truth.torn || is_unknowable, "{frame:?} {truth:?}");
        assert!((frame.flip.unwrap() - truth.time).abs() <= error_limit(device.profile));
        assert!(!frame.torn || frame.timestamps == Some(Source::Estimated));
        torn_count += usize::from(frame.torn);
    }
    torn_count
}

#[test]
fn a_frame_is_recorded_as_torn_only_if_it_tore() {
    on_each(PROFILES, |profile| {
        for refresh in [fixed(100.0), variable(48.0, 100.0)] {
            let mut session = FakeSession::start(profile, refresh, None);
            for _ in 0..3 {
                session.present(PresentMode::Fifo, None);
                let torn_count = present_immediately(&mut session, 20);
                assert!(if profile.can_tear() { torn_count >= 17 } else { torn_count == 0 }, "{torn_count}");
            }
            assert_eq!(names(&session.header.fallbacks).contains(&"no_tearing"), !profile.can_tear());
            assert_eq!(session.late_fallbacks, []);
        }
    });
}

#[test]
fn the_first_async_flip_on_i915_keeps_the_kernels_time() {
    let mut session = FakeSession::start(I915, fixed(100.0), None);
    session.present(PresentMode::Fifo, None);
    assert_eq!(present_immediately(&mut session, 2), 1);
    assert_eq!(session.frames[1].0.timestamps, Some(Source::Kernel));
}

#[test]
fn tearing_is_given_up_when_the_driver_keeps_refusing() {
    on_each(HARDWARE, |profile| {
        let mut session = FakeSession::start(profile, fixed(100.0), Some(Fault::RefusesAsyncFlips));
        assert_eq!(present_immediately(&mut session, 20), 0);
        assert_eq!(
            (session.flipper.display().can_tear, names(&session.late_fallbacks)),
            (false, vec!["no_tearing"])
        );
    });
}

#[test]
fn compressed_buffers_end_tearing_on_i915_until_the_app_changes_them() {
    on_each([I915, I915_BEFORE_GEN_12], |profile| {
        let mut session = FakeSession::start(profile, fixed(100.0), None);
        session.modifier = COMPRESSED;
        assert_eq!(present_immediately(&mut session, 20), 0);
        assert_eq!(
            (session.flipper.display().can_tear, names(&session.late_fallbacks)),
            (false, vec!["no_tearing"])
        );
        session.modifier = Modifier::I915_y_tiled;
        assert!(present_immediately(&mut session, 20) >= 16);
    });
}

#[test]
fn every_suggested_format_tears() {
    let set = |modifiers: &[Modifier]| -> FormatSet {
        modifiers.iter().map(|&modifier| Format { code: Fourcc::Xrgb8888, modifier }).collect()
    };
    let suggested = |profile: Profile| {
        let compressed = [Modifier::I915_y_tiled_gen12_rc_ccs, COMPRESSED];
        let plane = set(&[[Modifier::Linear, Modifier::I915_y_tiled], compressed].concat());
        let listed = profile.lists_async_formats.then(|| set(profile.async_modifiers()));
        let narrowed = async_flip_formats(profile.driver, &plane, listed);
        (narrowed.is_some(), narrowed.unwrap_or(plane))
    };
    on_each(HARDWARE, |profile| {
        for format in suggested(profile).1 {
            let mut session = FakeSession::start(profile, fixed(100.0), None);
            session.modifier = format.modifier;
            assert!(present_immediately(&mut session, 20) >= 17, "{format:?}");
        }
    });
    let counts = [I915, I915_BEFORE_GEN_12, AMDGPU, NVIDIA]
        .map(suggested)
        .map(|(narrowed, set)| (narrowed, set.iter().count()));
    assert_eq!(counts, [(true, 3), (true, 1), (false, 4), (false, 4)]);
}
