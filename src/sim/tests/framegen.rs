//! Frame generation.

use super::*;

#[test]
fn framegen_spaces_frames_within_five_percent_inside_the_range() {
    for (cpu, gpu, jitter) in [(4.0, 18.0, 0.0), (22.0, 0.0, 0.0), (4.0, 28.0, 0.0), (4.0, 22.0, 1.0)] {
        let simulation = simulation(Strategy::Framegen, cpu, gpu, 60.0)
            .with(|setup, _| setup.load.gpu.jitter = ms(jitter));
        let frames = simulation.with_vrr(64.0, 120.0).frames();
        let half = f64::max(cpu, gpu) / 2.0;
        // Skip the start: the first rendered frame has no generated one before it, so the display repeats
        // it, and the average frame time needs more samples.
        let gaps = frames[60..].windows(2).map(|pair| flip_time(&pair[1]) - flip_time(&pair[0]));
        let worst = gaps.map(|gap| (gap.as_millis_f64() / half - 1.0).abs()).fold(0.0, f64::max);
        assert!(worst < 0.05, "{cpu} + {gpu} ± {jitter} ms: {worst}");
    }
}

#[test]
fn framegen_pays_for_interpolation_and_the_ui_and_still_spaces_frames_evenly() {
    for generated in 1..=3 {
        for (cpu, gpu, interpolation, ui) in
            [(2.0, 16.0, 3.0, 0.0), (2.0, 16.0, 0.0, 2.0), (2.0, 4.0, 6.0, 5.0), (40.0, 10.0, 2.0, 1.0)]
        {
            let costs = |setup: &mut AppSetup, _: &mut SystemConfig| {
                (setup.generated, setup.generate_gpu, setup.ui_gpu) = (generated, ms(interpolation), ms(ui))
            };
            let frames =
                simulation(Strategy::Framegen, cpu, gpu, 20.0).with(costs).with_vrr(20.0, 360.0).frames();
            let steps = f64::from(generated + 1);
            let step = f64::max(cpu, gpu + (steps - 1.0) * interpolation + steps * ui) / steps;
            let settled = &frames[frames.partition_point(|frame| flip_seconds(frame) < 5.0)..];
            let note = format!("{generated} generated, {cpu} + {gpu} + {interpolation} + {ui} ms");
            for pair in settled.windows(2) {
                let gap = (flip_time(&pair[1]) - flip_time(&pair[0])).as_millis_f64();
                assert!((gap / step - 1.0).abs() < 0.01, "{note}: {gap}");
            }
            assert!(worst_animation_error(&settled[..settled.len() - 20]) < ms(step / 100.0), "{note}");
            let is_real = |frame: &Frame| frame.index.is_multiple_of(u64::from(generated + 1));
            assert!(frames.iter().all(|frame| frame.is_generated() != is_real(frame)), "{note}");
        }
    }
}

#[test]
fn framegen_follows_a_fall_in_load() {
    let falling = |setup: &mut AppSetup, _: &mut SystemConfig| {
        setup.load.gpu.steps = vec![CostStep { base: ms(18.0), after: ms(2e3) }]
    };
    let frames = simulation(Strategy::Framegen, 2.0, 60.0, 4.0).with(falling).with_vrr(30.0, 120.0).frames();
    let count = frames.iter().filter(|frame| (3.0..4.0).contains(&flip_seconds(frame))).count();
    assert!((110..=112).contains(&count), "{count}");
}
