//! The `adaptive` strategy.

use super::*;

#[test]
fn adaptive_settles_within_a_second_of_a_step_either_way() {
    for (images, in_flight, heavy, interval) in
        [(2, 1, 17.0, 2), (3, 2, 18.0, 2), (2, 2, 22.0, 2), (3, 1, 22.0, 2), (3, 2, 40.0, 3), (2, 1, 60.0, 4)]
    {
        for on_gpu in [false, true] {
            let steps = (1..6)
                .map(|n| CostStep { base: ms(if n % 2 == 1 { heavy } else { 8.0 }), after: ms(3e3) * n });
            let stepping = |setup: &mut AppSetup, _: &mut SystemConfig| {
                setup.images = images;
                setup.in_flight = in_flight;
                let cost = if on_gpu { &mut setup.load.gpu } else { &mut setup.load.cpu };
                cost.steps = steps.collect();
            };
            let frames = simulation(Strategy::Adaptive, 1.0, 1.0, 17.5).with(stepping).frames();
            for (frame, refreshes) in frames[1..].iter().zip(cadence(&frames)) {
                let time = flip_seconds(frame);
                let step = (time / 3.0) as u32;
                let since_step = time % 3.0;
                let expected = if step % 2 == 1 { interval } else { 1 };
                assert!(
                    since_step < 1.0 || refreshes == expected,
                    "{images} images, {heavy} ms: {refreshes} at {time} s"
                );
            }
        }
    }
}

#[test]
fn adaptive_settles_on_the_highest_step_that_the_load_allows_from_above_and_below() {
    let loads = [
        ("240/120", 5.0, 2),
        ("240/120", 11.0, 3),
        ("240/120", 15.0, 4),
        ("240/120", 23.0, 6),
        ("360/120", 10.0, 4),
    ];
    for (steps, work, ticks) in loads {
        for (images, earlier_work) in [(2, 2.0), (3, 2.0), (2, 40.0), (3, 40.0)] {
            let stepping = |setup: &mut AppSetup, _: &mut SystemConfig| {
                setup.images = images;
                setup.load.cpu.steps = vec![CostStep { base: ms(work), after: ms(2e3) }];
            };
            let frames = simulation(Strategy::Adaptive, earlier_work, 0.0, 6.0)
                .with(stepping)
                .with_arr(steps)
                .frames();
            let settled = cadence(&frames[frames.partition_point(|frame| flip_seconds(frame) < 3.0)..]);
            assert!(
                settled.len() > 100 && settled.iter().all(|&held| held == ticks),
                "{steps}, {work} ms: {settled:?}"
            );
        }
    }
}

#[test]
fn adaptive_is_even_under_variable_refresh_when_frames_are_only_a_little_too_slow() {
    for (work, interval) in [(7.0, 1), (9.0, 2), (11.0, 2), (19.0, 3)] {
        let frames = simulation(Strategy::Adaptive, work, 0.0, 10.0).with_vrr(20.0, 120.0).frames();
        let settled = &frames[frames.partition_point(|frame| flip_seconds(frame) < 5.0)..];
        assert!(settled.len().abs_diff(600 / interval) <= 3, "{work} ms: {}", settled.len());
        let error = worst_animation_error(settled);
        assert!(error < ms(0.1), "{work} ms: {error}");
    }
}

#[test]
fn adaptive_returns_to_full_rate_where_only_overlap_sustains_it() {
    let steps =
        vec![CostStep { base: ms(25.0), after: ms(1e3) }, CostStep { base: ms(12.0), after: ms(3e3) }];
    let frames = simulation(Strategy::Adaptive, 10.0, 12.0, 6.0)
        .with(|setup, _| setup.load.gpu.steps = steps)
        .frames();
    let after = frames.partition_point(|frame| flip_seconds(frame) < 4.0);
    assert!(
        cadence(&frames).contains(&2) && cadence(&frames[after..]).iter().all(|&refreshes| refreshes == 1)
    );
}

#[test]
fn adaptive_does_not_oscillate_at_the_boundary() {
    let loads = [(16.4, 0.0), (16.7, 0.0), (16.0, 1.0), (15.0, 2.0), (14.0, 3.0), (13.0, 4.0), (16.7, 4.0)];
    for (images, (cpu, jitter)) in [2, 3].into_iter().flat_map(|images| loads.map(|load| (images, load))) {
        let boundary = |setup: &mut AppSetup, _: &mut SystemConfig| {
            setup.images = images;
            setup.load.cpu.jitter = ms(jitter);
        };
        let frames = simulation(Strategy::Adaptive, cpu, 0.0, 120.0).with(boundary).frames();
        // A single miss is not a change of rate, so count only runs of at least five frames.
        let cadence = cadence(&frames);
        let mut rates: Vec<_> =
            cadence.chunk_by(i64::eq).filter(|run| run.len() >= 5).map(|run| run[0]).collect();
        rates.dedup();
        assert!(rates.len() <= 2, "{images} images, {cpu} ± {jitter} ms: {rates:?}");
    }
}

#[test]
fn adaptive_is_within_a_frame_of_the_wall_clock_after_an_hour() {
    let uneven_load = |setup: &mut AppSetup, _: &mut SystemConfig| {
        setup.images = 2;
        setup.load.cpu.spike = Some(Spike { extra: ms(20.0), chance: 0.001 });
        let base = |n| ms(if n % 2 == 1 { 22.0 } else { 8.0 });
        setup.load.cpu.steps = (1..12).map(|n| CostStep { base: base(n), after: ms(3e5) * n }).collect();
    };
    let frames =
        simulation(Strategy::Adaptive, 8.0, 0.0, HOUR).with(uneven_load).injecting("drift=300ppm").frames();
    assert!(
        frames.iter().filter(|frame| frame.msc > frame.target_msc).count() > 100,
        "too few frames were late"
    );
    let last = frames.last().unwrap();
    assert!((flip_time(last) - last.animation.unwrap()).abs() < ms(16.0));
    let longest_step =
        frames.windows(2).map(|pair| pair[1].animation.unwrap() - pair[0].animation.unwrap()).max();
    assert!(longest_step < Some(ms(50.0 * 1.05)), "it caught up by jumping: {longest_step:?}");
}
