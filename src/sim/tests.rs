//! What each strategy promises, frame by frame in virtual time. The published results are in tests/pacing.rs.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::System;
use crate::pacer::Strategy;
use crate::record::{Entry, Frame, Mode, Outcome};
use crate::scenario::workload::{Cost, Length, Load, Setup, Spike, Step};
use crate::timing::{Period, PresentMode, Refresh, Span, Time};

const HOUR: f64 = 3_600.0;
const LOW_LATENCY: Strategy = Strategy::LowLatency { margin: Span::from_millis(1) };

fn ms(millis: f64) -> Span {
    Span::from_secs_f64(millis / 1e3)
}

struct Lab {
    setup: Setup,
    system: System,
}

/// Three images, two in flight and FIFO, at 60 Hz.
fn lab(strategy: Strategy, cpu: f64, gpu: f64, seconds: f64) -> Lab {
    let cost = |base| Cost { base: ms(base), ..Cost::default() };
    let setup = Setup {
        strategy,
        images: 3,
        in_flight: 2,
        max_frame_latency: None,
        present_mode: PresentMode::Fifo,
        early_input: false,
        load: Load { cpu: cost(cpu), gpu: cost(gpu), replayed: None },
        length: Length::Time(Span::from_secs_f64(seconds)),
        seed: 1,
    };
    let system = System {
        mode: Mode { width: 640, height: 480, refresh: Refresh::fixed(Period::from_hz(60.0)) },
        async_acquire: false,
        compose: ms(0.1),
        latch_lead: None,
        latch_early: Span::ZERO,
        feedback_delay: Span::ZERO,
        injections: Vec::new(),
    };
    Lab { setup, system }
}

impl Lab {
    fn with(mut self, change: impl FnOnce(&mut Setup, &mut System)) -> Self {
        change(&mut self.setup, &mut self.system);
        self
    }

    fn injecting(self, faults: &str) -> Self {
        self.with(|_, system| {
            system.injections = faults.split(',').map(|fault| fault.parse().unwrap()).collect()
        })
    }

    fn variable(self, lowest: f64, highest: f64) -> Self {
        let refresh = Refresh { period: Period::from_hz(highest), longest: Some(Period::from_hz(lowest)) };
        self.with(|_, system| system.mode.refresh = refresh)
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

fn flip(frame: &Frame) -> Time {
    frame.flip.unwrap()
}

fn seconds(frame: &Frame) -> f64 {
    (flip(frame) - super::START).as_secs_f64()
}

/// For each frame but the first, how many refreshes after the one before it came.
fn cadence(frames: &[Frame]) -> Vec<i64> {
    frames.windows(2).map(|pair| pair[1].msc.unwrap() - pair[0].msc.unwrap()).collect()
}

fn worst_animation_error(frames: &[Frame]) -> Span {
    let lag = |frame: &Frame| flip(frame) - frame.animation.unwrap();
    frames.windows(2).map(|pair| (lag(&pair[1]) - lag(&pair[0])).abs()).max().unwrap()
}

fn median_latency(frames: &[Frame]) -> Span {
    let mut latencies: Vec<_> = frames.iter().map(|frame| flip(frame) - frame.start()).collect();
    latencies.sort_unstable();
    latencies[latencies.len() / 2]
}

#[test]
fn low_latency_is_within_two_and_a_half_milliseconds_of_the_work() {
    for (cpu, gpu, images) in [(0.5, 0.5, 2), (3.0, 4.0, 2), (3.0, 4.0, 3), (6.0, 8.0, 3), (10.0, 12.0, 3)] {
        let frames = lab(LOW_LATENCY, cpu, gpu, 10.0).with(|setup, _| setup.images = images).frames();
        let excess = median_latency(&frames) - ms(cpu + gpu);
        assert!(excess <= ms(2.5), "{cpu} + {gpu}: {excess}");
        assert!(cadence(&frames)[10..].iter().all(|&held| held == 1), "{cpu} + {gpu}");
    }
}

#[test]
fn low_latency_misses_under_one_in_a_thousand_on_a_jittering_load() {
    for (jitter, seed) in [(1.0, 1), (2.0, 2), (3.0, 3)] {
        let jittery = |setup: &mut Setup, _: &mut System| {
            (setup.load.cpu.jitter, setup.load.gpu.jitter, setup.seed) = (ms(jitter), ms(jitter), seed);
        };
        let frames = lab(LOW_LATENCY, 3.0, 4.0, 400.0).with(jittery).frames();
        let missed = cadence(&frames).iter().filter(|&&held| held > 1).count();
        assert!(missed * 1_000 < frames.len(), "{jitter}: {missed}");
        assert!(median_latency(&frames) < ms(7.0 + 3.0 * jitter + 2.5), "it bought that with latency");
    }
}

#[test]
fn adaptive_settles_within_a_second_of_a_step_either_way() {
    for (images, in_flight, heavy, interval) in
        [(2, 1, 17.0, 2), (3, 2, 18.0, 2), (2, 2, 22.0, 2), (3, 1, 22.0, 2), (3, 2, 40.0, 3), (2, 1, 60.0, 4)]
    {
        for on_gpu in [false, true] {
            let steps =
                (1..6).map(|n| Step { base: ms(if n % 2 == 1 { heavy } else { 8.0 }), after: ms(3e3) * n });
            let stepping = |setup: &mut Setup, _: &mut System| {
                (setup.images, setup.in_flight) = (images, in_flight);
                if on_gpu { &mut setup.load.gpu } else { &mut setup.load.cpu }.steps = steps.collect();
            };
            let frames = lab(Strategy::Adaptive, 1.0, 1.0, 17.5).with(stepping).frames();
            for (frame, held) in frames[1..].iter().zip(cadence(&frames)) {
                let (phase, into) = ((seconds(frame) / 3.0) as u32, seconds(frame) % 3.0);
                let wanted = if phase % 2 == 1 { interval } else { 1 };
                assert!(into < 1.0 || held == wanted, "B{images} {heavy} ms: {held} at {} s", seconds(frame));
            }
        }
    }
}

#[test]
fn adaptive_returns_to_full_rate_where_only_overlap_sustains_it() {
    let steps = vec![Step { base: ms(25.0), after: ms(1e3) }, Step { base: ms(12.0), after: ms(3e3) }];
    let frames =
        lab(Strategy::Adaptive, 10.0, 12.0, 6.0).with(|setup, _| setup.load.gpu.steps = steps).frames();
    let after = frames.partition_point(|frame| seconds(frame) < 4.0);
    assert!(cadence(&frames).contains(&2) && cadence(&frames[after..]).iter().all(|&held| held == 1));
}

#[test]
fn adaptive_does_not_oscillate_at_the_boundary() {
    let loads = [(16.4, 0.0), (16.7, 0.0), (16.0, 1.0), (15.0, 2.0), (14.0, 3.0), (13.0, 4.0), (16.7, 4.0)];
    for (images, (cpu, jitter)) in [2, 3].into_iter().flat_map(|images| loads.map(|load| (images, load))) {
        let boundary =
            |setup: &mut Setup, _: &mut System| (setup.images, setup.load.cpu.jitter) = (images, ms(jitter));
        let frames = lab(Strategy::Adaptive, cpu, 0.0, 120.0).with(boundary).frames();
        // A lone miss is not a change of rate; five frames in a row are.
        let cadence = cadence(&frames);
        let mut rates: Vec<_> =
            cadence.chunk_by(i64::eq).filter(|run| run.len() >= 5).map(|run| run[0]).collect();
        rates.dedup();
        assert!(rates.len() <= 2, "B{images} {cpu} ± {jitter} ms: {rates:?}");
    }
}

#[test]
fn adaptive_is_within_a_frame_of_the_wall_clock_after_an_hour() {
    let rough = |setup: &mut Setup, _: &mut System| {
        setup.images = 2;
        setup.load.cpu.spike = Some(Spike { extra: ms(20.0), chance: 0.001 });
        let base = |n| ms(if n % 2 == 1 { 22.0 } else { 8.0 });
        setup.load.cpu.steps = (1..12).map(|n| Step { base: base(n), after: ms(3e5) * n }).collect();
    };
    let frames = lab(Strategy::Adaptive, 8.0, 0.0, HOUR).with(rough).injecting("drift=300ppm").frames();
    assert!(frames.iter().filter(|frame| frame.msc > frame.target_msc).count() > 100, "nothing slipped");
    let last = frames.last().unwrap();
    assert!((flip(last) - last.animation.unwrap()).abs() < ms(16.0));
    let longest_step =
        frames.windows(2).map(|pair| pair[1].animation.unwrap() - pair[0].animation.unwrap()).max();
    assert!(longest_step < Some(ms(50.0 * 1.05)), "it caught up by jumping: {longest_step:?}");
}

#[test]
fn locked_has_no_animation_error_on_a_sustainable_load() {
    for (interval, cpu, gpu, images) in
        [(1, 4.0, 5.0, 2), (1, 5.0, 5.0, 3), (2, 10.0, 14.0, 2), (3, 20.0, 20.0, 3)]
    {
        let jittery = |setup: &mut Setup, _: &mut System| {
            (setup.images, setup.load.cpu.jitter, setup.load.gpu.jitter) = (images, ms(3.0), ms(3.0));
        };
        let locked = || lab(Strategy::Locked { interval }, cpu, gpu, 30.0).with(jittery);
        let (fixed, variable) = (locked().frames(), locked().variable(15.0, 60.0).frames());
        // Times are rounded to the nanosecond. Under variable refresh each flip follows its target by the
        // time of composition, which shows once, against the first frame, which has no target.
        for error in [&fixed[..], &variable[1..]].map(worst_animation_error) {
            assert!(error <= Span::from_nanos(2), "{error}");
        }
        assert!(cadence(&fixed).iter().all(|&held| held == i64::from(interval)));
    }
}

#[test]
fn locked_holds_its_cadence_on_a_drifting_display_with_late_and_noisy_feedback() {
    let lab = lab(Strategy::Locked { interval: 2 }, 5.0, 5.0, 200.0).injecting("drift=500ppm,jitter=300us");
    let frames = lab.with(|_, system| system.feedback_delay = ms(167.0)).frames();
    assert!(cadence(&frames)[20..].iter().all(|&held| held == 2));
}

#[test]
fn locked_follows_a_change_of_rate() {
    let frames = lab(Strategy::Locked { interval: 2 }, 3.0, 3.0, 3.0).injecting("rate=90@1s").frames();
    let after = &frames[frames.partition_point(|frame| seconds(frame) < 1.5)..];
    assert!(after.len() > 60 && cadence(after).iter().all(|&held| held == 2));
    assert!(worst_animation_error(after) < ms(0.001));
}

#[test]
fn video_keeps_its_two_three_cadence_for_an_hour() {
    for (content, display) in [(23.976, 59.94), (24e3 / 1001.0, 60e3 / 1001.0)] {
        let video = lab(Strategy::Video { content: Period::from_hz(content) }, 3.0, 3.0, HOUR);
        let frames = video.with(|_, system| system.mode.refresh.period = Period::from_hz(display)).frames();
        assert!(frames.len() > 86_300);
        // The first frame only finds the vblanks.
        assert!(cadence(&frames[1..]).windows(2).all(|pair| matches!(pair, [2, 3] | [3, 2])));
    }
}

#[test]
fn video_is_even_under_variable_refresh() {
    let frames = lab(Strategy::Video { content: Period::from_hz(24.0) }, 3.0, 3.0, 60.0)
        .variable(40.0, 144.0)
        .frames();
    assert!(worst_animation_error(&frames[1..]) < ms(0.01));
}

#[test]
fn framegen_spaces_frames_within_five_percent_inside_the_range() {
    for (cpu, gpu, jitter) in [(4.0, 18.0, 0.0), (22.0, 0.0, 0.0), (4.0, 28.0, 0.0), (4.0, 22.0, 1.0)] {
        let lab = lab(Strategy::Framegen, cpu, gpu, 60.0).with(|setup, _| setup.load.gpu.jitter = ms(jitter));
        let (frames, half) = (lab.variable(64.0, 120.0).frames(), f64::max(cpu, gpu) / 2.0);
        // The first real frame has no partner, so the display repeats it, and the average has yet to fill.
        let gaps = frames[60..].windows(2).map(|pair| flip(&pair[1]) - flip(&pair[0]));
        let worst = gaps.map(|gap| (gap.as_millis_f64() / half - 1.0).abs()).fold(0.0, f64::max);
        assert!(worst < 0.05, "{cpu} + {gpu} ± {jitter} ms: {worst}");
    }
}

#[test]
fn framegen_follows_a_fall_in_load() {
    let falling = |setup: &mut Setup, _: &mut System| {
        setup.load.gpu.steps = vec![Step { base: ms(18.0), after: ms(2e3) }]
    };
    let frames = lab(Strategy::Framegen, 2.0, 60.0, 4.0).with(falling).variable(30.0, 120.0).frames();
    let count = frames.iter().filter(|frame| (3.0..4.0).contains(&seconds(frame))).count();
    assert!((110..=112).contains(&count), "{count}");
}

#[test]
fn a_fast_app_queues_the_lesser_of_its_limit_and_its_images_and_slots() {
    for (images, in_flight, limit) in
        (2..5).flat_map(|b| (1..4).flat_map(move |f| (1..7).map(move |l| (b, f, l))))
    {
        let frames = lab(Strategy::None, 0.5, 0.5, 1.0)
            .with(|setup, system| {
                (setup.images, setup.in_flight, setup.max_frame_latency) = (images, in_flight, Some(limit));
                system.async_acquire = true;
            })
            .frames();
        assert_eq!(
            frames[40].queued + 1,
            limit.min(images + in_flight - 1),
            "B{images} F{in_flight} L{limit}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 400, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_set_up_answers_each_frame_once_in_order_and_never_early(
        strategy in prop::sample::select(vec![
            Strategy::None, Strategy::Waitable, Strategy::Locked { interval: 2 }, Strategy::Adaptive, LOW_LATENCY,
            Strategy::Video { content: Period::from_hz(24.0) }, Strategy::Framegen,
        ]),
        mode in prop::sample::select(crate::scenario::values::PRESENT_MODES.map(|(_, mode)| mode).to_vec()),
        (images, in_flight, limit) in (2..=16_u32, 1..=16_u32, prop::option::of(1..=16_u32)),
        (cpu, gpu, jitter) in (0.0..30.0, 0.0..30.0, 0.0..10.0),
        (variable, async_acquire, early_input, seed) in any::<(bool, bool, bool, u64)>(),
    ) {
        let lab = lab(strategy, cpu, gpu, 0.0)
            .injecting("late-wake@3%,slow-compose@3%,missed-flip@3%,late-feedback@3%,slow-cpu,slow-gpu,past-target,rate=90@1s")
            .with(|setup, system| {
                *setup = Setup {
                    images, in_flight, early_input, seed, max_frame_latency: limit, present_mode: mode,
                    length: Length::Frames(101), ..setup.clone()
                };
                (setup.load.gpu.jitter, system.async_acquire) = (ms(jitter), async_acquire);
            });
        let frames = if variable { lab.variable(48.0, 144.0) } else { lab }.frames();
        prop_assert!(frames.iter().map(|frame| frame.index).eq(0..101));
        let shown: Vec<_> = frames.iter().filter(|frame| frame.outcome == Outcome::Presented).collect();
        prop_assert!(shown.is_sorted_by_key(|frame| frame.flip));
        prop_assert!(shown.len() == frames.len() || !mode.keeps_every_frame());
        for frame in shown {
            let stages = [frame.input, frame.present, Some(frame.commit), frame.ready, frame.submit, frame.flip];
            prop_assert!(stages.is_sorted(), "{frame:?}");
            prop_assert!(frame.target_time <= Some(flip(frame) + ms(0.05)), "{frame:?}");
        }
    }
}
