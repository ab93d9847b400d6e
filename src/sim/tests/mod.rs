//! Tests of each pacing strategy's guarantees, frame by frame in virtual time.
//!
//! The tests against published results are in `tests/pacing`.

mod adaptive;
mod framegen;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::SystemConfig;
use crate::pacer::Strategy;
use crate::record::{Entry, Frame, Mode, Outcome};
use crate::scenario::values::{RateSteps, rate_steps};
use crate::scenario::workload::{AppSetup, Cost, CostStep, Load, RunLength, Spike};
use crate::timing::{Period, PresentMode, Refresh, Span, Time};

const HOUR: f64 = 3_600.0;
const LOW_LATENCY: Strategy = Strategy::LowLatency { margin: Span::from_millis(1) };

fn ms(millis: f64) -> Span {
    Span::from_secs_f64(millis / 1e3)
}

struct Simulation {
    setup: AppSetup,
    system: SystemConfig,
}

/// A simulation with three images, two frames in flight and FIFO at 60 Hz. `cpu` and `gpu` are in ms.
fn simulation(strategy: Strategy, cpu: f64, gpu: f64, seconds: f64) -> Simulation {
    let cost = |base| Cost { base: ms(base), ..Cost::default() };
    let setup = AppSetup {
        strategy,
        images: 3,
        in_flight: 2,
        max_frame_latency: None,
        present_mode: PresentMode::Fifo,
        early_input: false,
        load: Load { cpu: cost(cpu), gpu: cost(gpu), replayed: None },
        generated: (strategy == Strategy::Framegen).into(),
        generate_gpu: Span::ZERO,
        ui_gpu: Span::ZERO,
        length: RunLength::Time(Span::from_secs_f64(seconds)),
        seed: 1,
    };
    let system = SystemConfig {
        mode: Mode { width: 640, height: 480, refresh: Refresh::fixed(Period::from_hz(60.0)), tick: None },
        async_acquire: false,
        compose: ms(0.1),
        latch_lead: None,
        latch_early: Span::ZERO,
        feedback_delay: Span::ZERO,
        injections: Vec::new(),
    };
    Simulation { setup, system }
}

impl Simulation {
    fn with(mut self, change: impl FnOnce(&mut AppSetup, &mut SystemConfig)) -> Self {
        change(&mut self.setup, &mut self.system);
        self
    }

    fn injecting(self, faults: &str) -> Self {
        self.with(|_, system| {
            system.injections = faults.split(',').map(|fault| fault.parse().unwrap()).collect()
        })
    }

    fn with_vrr(self, lowest: f64, highest: f64) -> Self {
        let refresh = Refresh { period: Period::from_hz(highest), longest: Some(Period::from_hz(lowest)) };
        self.with(|_, system| system.mode.refresh = refresh)
    }

    fn with_arr(self, steps: &str) -> Self {
        let RateSteps { tick, shortest } = rate_steps(steps).unwrap();
        self.with(|_, system| {
            system.mode = Mode { refresh: Refresh::fixed(shortest), tick: Some(tick), ..system.mode }
        })
    }

    fn frames(&self) -> Vec<Frame> {
        let mut frames = Vec::new();
        let mut keep = |entry: &Entry| {
            if let Entry::Frame(frame) = entry {
                frames.push(*frame);
            }
            Ok(())
        };
        super::run(&self.setup, &self.system, &mut keep).unwrap();
        frames
    }
}

fn flip_time(frame: &Frame) -> Time {
    frame.flip.unwrap()
}

fn flip_seconds(frame: &Frame) -> f64 {
    (flip_time(frame) - super::START).as_secs_f64()
}

/// The number of refreshes between each frame and the next.
fn cadence(frames: &[Frame]) -> Vec<i64> {
    frames.windows(2).map(|pair| pair[1].msc.unwrap() - pair[0].msc.unwrap()).collect()
}

fn worst_animation_error(frames: &[Frame]) -> Span {
    let lag = |frame: &Frame| flip_time(frame) - frame.animation.unwrap();
    frames.windows(2).map(|pair| (lag(&pair[1]) - lag(&pair[0])).abs()).max().unwrap()
}

fn median_latency(frames: &[Frame]) -> Span {
    let mut latencies: Vec<_> = frames.iter().map(|frame| flip_time(frame) - frame.start()).collect();
    latencies.sort_unstable();
    latencies[latencies.len() / 2]
}

#[test]
fn low_latency_is_within_two_and_a_half_milliseconds_of_the_work() {
    for (cpu, gpu, images) in [(0.5, 0.5, 2), (3.0, 4.0, 2), (3.0, 4.0, 3), (6.0, 8.0, 3), (10.0, 12.0, 3)] {
        let frames = simulation(LOW_LATENCY, cpu, gpu, 10.0).with(|setup, _| setup.images = images).frames();
        let excess = median_latency(&frames) - ms(cpu + gpu);
        assert!(excess <= ms(2.5), "{cpu} + {gpu}: {excess}");
        assert!(cadence(&frames)[10..].iter().all(|&refreshes| refreshes == 1), "{cpu} + {gpu}");
    }
}

#[test]
fn low_latency_misses_under_one_in_a_thousand_on_a_jittering_load() {
    for (jitter, seed) in [(1.0, 1), (2.0, 2), (3.0, 3)] {
        let jittery = |setup: &mut AppSetup, _: &mut SystemConfig| {
            setup.load.cpu.jitter = ms(jitter);
            setup.load.gpu.jitter = ms(jitter);
            setup.seed = seed;
        };
        let frames = simulation(LOW_LATENCY, 3.0, 4.0, 400.0).with(jittery).frames();
        let missed = cadence(&frames).iter().filter(|&&refreshes| refreshes > 1).count();
        assert!(missed * 1_000 < frames.len(), "{jitter}: {missed}");
        assert!(
            median_latency(&frames) < ms(7.0 + 3.0 * jitter + 2.5),
            "it avoided misses by adding latency"
        );
    }
}

#[test]
fn every_pacer_with_targets_is_even_on_ticks_that_drift() {
    let video = Strategy::Video { content: Period::from_hz(24.0 / 1.0002) };
    let locked = |interval| Strategy::Locked { interval };
    for (strategy, ticks) in [(locked(1), 2), (locked(3), 3), (locked(5), 5), (LOW_LATENCY, 2), (video, 10)] {
        let frames =
            simulation(strategy, 2.0, 2.0, 20.0).with_arr("240/120").injecting("drift=200ppm").frames();
        assert!(cadence(&frames[10..]).iter().all(|&held| held == ticks), "{strategy:?}");
        assert!(frames[10..].iter().all(|frame| frame.msc == frame.target_msc), "{strategy:?}");
        assert!(worst_animation_error(&frames[10..]) < ms(0.001), "{strategy:?}");
    }
}

#[test]
fn locked_has_no_animation_error_on_a_sustainable_load() {
    for (interval, cpu, gpu, images) in
        [(1, 4.0, 5.0, 2), (1, 5.0, 5.0, 3), (2, 10.0, 14.0, 2), (3, 20.0, 20.0, 3)]
    {
        let jittery = |setup: &mut AppSetup, _: &mut SystemConfig| {
            setup.images = images;
            setup.load.cpu.jitter = ms(3.0);
            setup.load.gpu.jitter = ms(3.0);
        };
        let locked = || simulation(Strategy::Locked { interval }, cpu, gpu, 30.0).with(jittery);
        let fixed = locked().frames();
        let variable = locked().with_vrr(15.0, 60.0).frames();
        // Times are rounded to the nanosecond. Under variable refresh each flip comes one composition time
        // after its target, so the first frame, which has no target, is left out.
        for error in [&fixed[..], &variable[1..]].map(worst_animation_error) {
            assert!(error <= Span::from_nanos(2), "{error}");
        }
        assert!(cadence(&fixed).iter().all(|&refreshes| refreshes == i64::from(interval)));
    }
}

#[test]
fn locked_holds_its_cadence_on_a_drifting_display_with_late_and_noisy_feedback() {
    let simulation =
        simulation(Strategy::Locked { interval: 2 }, 5.0, 5.0, 200.0).injecting("drift=500ppm,jitter=300us");
    let frames = simulation.with(|_, system| system.feedback_delay = ms(167.0)).frames();
    assert!(cadence(&frames)[20..].iter().all(|&refreshes| refreshes == 2));
}

#[test]
fn locked_follows_a_change_of_rate() {
    let frames = simulation(Strategy::Locked { interval: 2 }, 3.0, 3.0, 3.0).injecting("rate=90@1s").frames();
    let after = &frames[frames.partition_point(|frame| flip_seconds(frame) < 1.5)..];
    assert!(after.len() > 60 && cadence(after).iter().all(|&refreshes| refreshes == 2));
    assert!(worst_animation_error(after) < ms(0.001));
}

#[test]
fn video_keeps_its_two_three_cadence_for_an_hour() {
    for (content, display) in [(23.976, 59.94), (24e3 / 1001.0, 60e3 / 1001.0)] {
        let video = simulation(Strategy::Video { content: Period::from_hz(content) }, 3.0, 3.0, HOUR);
        let frames = video.with(|_, system| system.mode.refresh.period = Period::from_hz(display)).frames();
        assert!(frames.len() > 86_300);
        // The first frame has no target: its feedback gives the pacer the phase of the vblanks.
        assert!(cadence(&frames[1..]).windows(2).all(|pair| matches!(pair, [2, 3] | [3, 2])));
    }
}

#[test]
fn video_is_even_under_variable_refresh() {
    let frames = simulation(Strategy::Video { content: Period::from_hz(24.0) }, 3.0, 3.0, 60.0)
        .with_vrr(40.0, 144.0)
        .frames();
    assert!(worst_animation_error(&frames[1..]) < ms(0.01));
}

#[test]
fn a_fast_app_queues_up_to_its_latency_limit_or_its_images_and_frames_in_flight() {
    for (images, in_flight, limit) in
        (2..5).flat_map(|b| (1..4).flat_map(move |f| (1..7).map(move |l| (b, f, l))))
    {
        let frames = simulation(Strategy::None, 0.5, 0.5, 1.0)
            .with(|setup, system| {
                setup.images = images;
                setup.in_flight = in_flight;
                setup.max_frame_latency = Some(limit);
                system.async_acquire = true;
            })
            .frames();
        assert_eq!(
            frames[40].queued + 1,
            limit.min(images + in_flight - 1),
            "{images} images, {in_flight} in flight, limit {limit}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 400, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_set_up_completes_each_frame_once_in_order_and_never_early(
        strategy in prop::sample::select(vec![
            Strategy::None, Strategy::Waitable, Strategy::Locked { interval: 2 }, Strategy::Adaptive, LOW_LATENCY,
            Strategy::Video { content: Period::from_hz(24.0) }, Strategy::Framegen,
        ]),
        mode in prop::sample::select(crate::scenario::values::PRESENT_MODES.map(|(_, mode)| mode).to_vec()),
        (images, in_flight, limit) in (2..=16_u32, 1..=16_u32, prop::option::of(1..=16_u32)),
        (cpu, gpu, jitter) in (0.0..30.0, 0.0..30.0, 0.0..10.0),
        (async_acquire, early_input, seed) in any::<(bool, bool, u64)>(),
        (generate_gpu, ui_gpu) in (0.0..5.0, 0.0..5.0),
        display in 0..3,
    ) {
        let simulation = simulation(strategy, cpu, gpu, 0.0)
            .injecting("late-wake@3%,slow-compose@3%,missed-flip@3%,late-feedback@3%,slow-cpu,slow-gpu,past-target,rate=90@1s")
            .with(|setup, system| {
                *setup = AppSetup {
                    images, in_flight, early_input, seed, max_frame_latency: limit, present_mode: mode,
                    length: RunLength::Frames(101), ..setup.clone()
                };
                setup.load.gpu.jitter = ms(jitter);
                (setup.generate_gpu, setup.ui_gpu) = (ms(generate_gpu), ms(ui_gpu));
                system.async_acquire = async_acquire;
            });
        let frames = match display {
            0 => simulation.frames(),
            1 => simulation.with_vrr(48.0, 144.0).frames(),
            _ => simulation.with_arr("360/120").frames(),
        };
        prop_assert!(frames.iter().map(|frame| frame.index).eq(0..101));
        let shown: Vec<_> = frames.iter().filter(|frame| frame.outcome == Outcome::Presented).collect();
        prop_assert!(shown.is_sorted_by_key(|frame| frame.flip));
        prop_assert!(shown.len() == frames.len() || !mode.keeps_every_frame());
        for frame in shown {
            let stages = [frame.input, frame.present, Some(frame.commit), frame.ready, frame.submit, frame.flip];
            prop_assert!(stages.is_sorted(), "{frame:?}");
            prop_assert!(frame.target_time <= Some(flip_time(frame) + ms(0.05)), "{frame:?}");
        }
    }
}
