//! Tests that an app which counts its results and then reads that many succeeds, even if a frame is shown between the
//! two calls. vkcube aborts on `VK_INCOMPLETE`.

use ash::vk;

use crate::client::*;
use crate::scenario::Scenario;
use crate::support::mesa::Mesa;
use crate::test_on_each_mesa;

test_on_each_mesa![with_display_timing, with_present_timing, with_the_frame_counter];

/// `show` returns once the frame with an id is shown. `read` takes a capacity, and returns the ids that it read.
fn assert_reads_what_was_counted(
    show: impl Fn(u64),
    count: impl Fn() -> usize,
    read: impl Fn(usize) -> (vk::Result, Vec<u64>),
) {
    assert_eq!(count(), 0);
    show(1);
    assert_eq!(read(0), (vk::Result::SUCCESS, vec![]));

    assert_eq!(count(), 1);
    (2..=4).for_each(&show);
    assert_eq!(read(1), (vk::Result::SUCCESS, vec![1]));
    assert_eq!(read(1), (vk::Result::INCOMPLETE, vec![2]), "a count applies to one read");

    assert_eq!(count(), 2);
    show(5);
    assert_eq!(read(8), (vk::Result::SUCCESS, vec![3, 4, 5]), "a longer array gets the newer results too");
}

fn show(swapchain: &Swapchain, arguments: PresentArgs) {
    let id = arguments.id;
    swapchain.draw_and_present(arguments);
    swapchain.wait_for_present(id);
}

fn with_display_timing(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        assert_reads_what_was_counted(
            |id| show(swapchain, PresentArgs::id(id).desired_time(0)),
            || swapchain.read_display_timings(None).1.len(),
            |capacity| {
                let (result, records) = swapchain.read_display_timings(Some(capacity));
                (result, records.iter().map(|record| record.id).collect())
            },
        );
    };
    Scenario::new(mesa).run(|| with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app), |(), _| ());
}

fn with_present_timing(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        swapchain.prepare_present_timing(8);
        assert_reads_what_was_counted(
            |id| show(swapchain, PresentArgs::id(id).query_stages(FIRST_PIXEL_OUT)),
            || swapchain.count_present_timings(),
            |capacity| {
                let (result, records, _) = swapchain.read_present_timings(0, capacity);
                (result, records.iter().map(|record| record.id).collect())
            },
        );
    };
    Scenario::new(mesa)
        .needs_current_validation()
        .run(|| with_swapchain(NEW_EXTENSIONS, SwapchainOptions::fifo(3), app), |(), _| ());
}

fn with_the_frame_counter(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        assert_reads_what_was_counted(
            |id| {
                swapchain.describe_frame(api::FlipscopeFrame { id, ..Default::default() }).unwrap();
                show(swapchain, PresentArgs::id(id));
            },
            || swapchain.read_frame_results(None).1.len(),
            |capacity| {
                let (result, results) = swapchain.read_frame_results(Some(capacity));
                (result, results.iter().map(|result| result.id).collect())
            },
        );
    };
    Scenario::new(mesa)
        .uses_frame_counter()
        .run(|| with_swapchain(OLD_EXTENSIONS, SwapchainOptions::fifo(3), app), |(), _| ());
}
