//! Tests of the figures for frame generation.

use std::collections::HashMap;

use super::{export_entry, summarise};
use crate::analysis::Cause;
use crate::analysis::test_frames::{at, discarded, frames_at_intervals, header, ms, vulkan_frame};
use crate::record::{Entry, Frame, FrameType, Input, Outcome};
use crate::report::{Csv, Export, Summariser, SurfaceSummary};

/// A real frame and then ten rounds of `intervals`, each round ending in a real frame. Real frames poll input 50 ms
/// before their flip.
fn with_generated(intervals: &[u64]) -> Vec<Frame> {
    let mut frames = frames_at_intervals(vulkan_frame, intervals.repeat(10));
    for (position, frame) in frames.iter_mut().enumerate() {
        if position % intervals.len() == 0 {
            frame.input = frame.flip.map(|flip| flip - ms(50.0));
        } else {
            frame.frame_type = FrameType::Generated;
        }
    }
    frames
}

fn surface(frames: &[Frame]) -> SurfaceSummary {
    summarise(frames.iter().copied().map(Entry::Frame)).surfaces.remove(0)
}

#[test]
fn the_real_rate_and_the_latency_leave_generated_frames_out() {
    let summary = surface(&with_generated(&[1, 1, 1, 1]));
    assert_eq!(
        (summary.fps, summary.application_fps, summary.counts.generated),
        (Some(100.0), Some(25.0), 30)
    );
    let latency = summary.latency_ms;
    assert_eq!((latency.count, latency.min, latency.max), (11, Some(50.0), Some(50.0)));
    assert_eq!((summary.counts.late, summary.animation_error_ms.count), (0, 0));
    assert!(
        summary.gpu_time_ms.count <= 1 && summary.cpu_time_ms.max == Some(2.0),
        "only the pacing thread is seen"
    );

    let plain = surface(&with_generated(&[3]));
    assert_eq!((plain.application_fps, plain.generated_spacing_error_ms.count), (plain.fps, 0));
}

#[test]
fn the_spacing_error_is_the_distance_from_an_even_division() {
    for (intervals, min, max) in [(&[2, 2][..], 0.0, 0.0), (&[1, 2], 5.0, 5.0), (&[1, 1, 4], 10.0, 20.0)] {
        let error = surface(&with_generated(intervals)).generated_spacing_error_ms;
        assert_eq!(
            (error.count as usize, error.min, error.max),
            (10 * (intervals.len() - 1), Some(min), Some(max))
        );
    }
}

#[test]
fn no_spacing_is_measured_across_a_gap_or_before_the_first_real_frame() {
    let mut frames = with_generated(&[1, 1]);
    frames[0].frame_type = FrameType::Generated;
    frames[10] = discarded(frames[10], Outcome::Hidden);
    let error = surface(&frames).generated_spacing_error_ms;
    assert_eq!((error.count, error.max), (7, Some(0.0)));
}

#[test]
fn a_real_frames_wait_behind_generated_ones_is_not_blamed_for_a_late_gpu() {
    let mut frames = with_generated(&[1, 1]);
    let late = vulkan_frame(20, 31);
    let Frame { input, acquire_begin, acquire, present, commit, .. } = frames[20];
    frames[20] = Frame { input, acquire_begin, acquire, present, commit, ..late };
    assert_eq!(surface(&frames).causes, [(Cause::GpuLate, 1)].into());
}

#[test]
fn only_a_real_frame_answers_an_input_and_the_csv_names_each_type() {
    // The generated frame that is shown at 110 ms starts after the input, and so does the real one at 160 ms.
    let input = Entry::Input(Input { time: at(100.0), delivered: at(100.0), ..Input::default() });
    let mut entries: Vec<_> = with_generated(&[1, 1]).into_iter().map(Entry::Frame).collect();
    entries.insert(1, input);
    let mut text = Vec::new();
    let mut csv = Box::new(Csv::new(&mut text, &header()).unwrap());
    let mut summariser = Summariser::new(&header());
    entries.iter().for_each(|entry| export_entry(&mut *csv, entry, summariser.push(entry)));
    let summary = summariser.finish();
    csv.finish(&summary).unwrap();
    assert_eq!(summary.surfaces[0].input_latency_ms.max, Some(60.0));

    let rows: Vec<HashMap<String, String>> =
        csv::Reader::from_reader(&text[..]).deserialize().map(Result::unwrap).collect();
    let columns = ["FrameType", "MsLatency", "MsBetweenSimulationStart", "MsAllInputToPhotonLatency"];
    assert_eq!(columns.map(|name| &rows[5][name]), ["Generated", "NA", "NA", "NA"]);
    assert_eq!(columns.map(|name| &rows[6][name]), ["Application", "50.000000", "20.000000", "60.000000"]);
}
