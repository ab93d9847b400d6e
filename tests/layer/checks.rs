//! Compares what the layer told an app with flipscope's recording.

use flipscope::record::Frame;

use crate::client::DisplayTimingRecord;

/// The default of `--snap`, in nanoseconds: a target up to this long after a vblank means that vblank.
pub const DEFAULT_SNAP: u64 = 50_000;
/// How far two calculations of the same vblank's time may differ, in nanoseconds.
pub const VBLANK_TIME_TOLERANCE: u64 = 20_000;

/// When the frame was shown, in nanoseconds.
pub fn flip_time(frame: &Frame) -> u64 {
    frame.shown().unwrap_or_else(|| panic!("not shown: {frame:?}")).as_nanos()
}

/// The number of vblanks from each frame to the next.
pub fn msc_steps(frames: &[Frame]) -> Vec<i64> {
    frames.windows(2).map(|pair| pair[1].msc.unwrap() - pair[0].msc.unwrap()).collect()
}

/// Asserts that there is one record for each frame, that its fields agree with the frame, and that it was not early.
pub fn assert_records_match(records: &[DisplayTimingRecord], frames: &[Frame]) {
    assert_eq!(records.len(), frames.len());
    for (&DisplayTimingRecord { id, desired, actual, earliest, margin }, frame) in records.iter().zip(frames)
    {
        assert_eq!(id, frame.present_id.unwrap_or(0));
        assert_eq!(desired, frame.target_time.map_or(0, |time| time.as_nanos()));
        assert_eq!(actual, flip_time(frame));
        assert!(actual + DEFAULT_SNAP >= desired, "early: {frame:?}");
        let delay = frame.period.times(frame.msc.unwrap() - frame.earliest_msc.unwrap()).as_nanos() as u64;
        assert!(earliest <= actual, "{earliest} for {frame:?}");
        assert!((actual - earliest).abs_diff(delay) < VBLANK_TIME_TOLERANCE, "{earliest} for {frame:?}");
        assert_eq!(margin, frame.margin.unwrap().as_nanos() as u64);
        assert!(frame.ready.unwrap().as_nanos() + margin <= earliest, "{earliest} for {frame:?}");
    }
}
