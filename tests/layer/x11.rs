//! Tests Vulkan on flipscope's Xwayland, where a Wayland surface stands in for the X window.

use ash::vk;
use flipscope::record::{Entry, Outcome};
use flipscope::timing::PresentMode;
use x11rb::protocol::xproto::{ConfigureWindowAux, ConnectionExt, CreateWindowAux};

use crate::checks::assert_records_match;
use crate::client::*;
use crate::scenario::{PERIOD, Scenario, recorded_frames};
use crate::support::guest::Screenshot;
use crate::support::mesa::Mesa;
use crate::support::wait_for;
use crate::support::x11::X11Client;
use crate::test_on_each_mesa;
use crate::validation::has_validation_messages;

test_on_each_mesa![
    timing_and_what_if_switches_work_as_on_wayland,
    a_window_that_is_neither_flushed_nor_mapped_has_hidden_frames,
    a_child_window_is_shown_in_its_place_and_reports_its_resizing,
    a_covered_or_parked_window_goes_through_xwayland_unjoined,
];

const SIZE: u16 = IMAGE_SIZE as u16;
const GREEN: [u8; 3] = [0, 255, 0];
const RED: [u8; 3] = [255, 0, 0];

fn red() -> CreateWindowAux {
    CreateWindowAux::new().background_pixel(0xff0000)
}

/// Called in the app, whose parent is flipscope and whose folder is the session's.
fn screenshot() -> Screenshot {
    let path = std::path::Path::new("screenshot.png");
    let _ = std::fs::remove_file(path);
    rustix::process::kill_process(rustix::process::getppid().unwrap(), rustix::process::Signal::USR1)
        .unwrap();
    wait_for("a screenshot", || path.exists().then(|| Screenshot::read(path)))
}

/// Draws until the present returns `expected`, or the acquire fails with it.
fn draw_until(swapchain: &Swapchain, expected: vk::Result) {
    wait_for(&format!("{expected:?}"), || {
        let result =
            swapchain.try_draw(NO_TIMEOUT).map(|image| swapchain.present(image, PresentArgs::default()));
        (result == Ok(expected) || result == Err(expected)).then_some(())
    });
}

fn draw_until_shown(swapchain: &Swapchain, expected: &[((usize, usize), [u8; 3])]) {
    wait_for("the picture", || {
        swapchain.draw_and_present(PresentArgs::default());
        let screenshot = screenshot();
        expected.iter().all(|&((x, y), colour)| screenshot.at(x, y) == colour).then_some(())
    });
}

fn timing_and_what_if_switches_work_as_on_wayland(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        // The window's first frames may come before the compositor knows where it is.
        draw_until_shown(swapchain, &[((160, 120), GREEN)]);
        let start = now();
        for id in 1..=8 {
            swapchain.draw_and_present(PresentArgs::id(id).desired_time(start + id * 3 * PERIOD));
        }
        swapchain.wait_for_present(8);
        swapchain.display_timings()
    };
    let options = SwapchainOptions::new(4, &[vk::PresentModeKHR::MAILBOX]);
    Scenario::new(mesa).on_x11().options("--present-mode fifo --swap-interval 2").run(
        || with_swapchain(OLD_EXTENSIONS, options, app),
        |records, frames| {
            let frames = &frames[frames.len() - 8..];
            assert_records_match(&records, frames);
            assert!(
                frames.iter().all(|frame| frame.mode == PresentMode::Fifo && frame.msc >= frame.target_msc)
            );
            assert!(frames.is_sorted_by(|a, b| b.msc.unwrap() - a.msc.unwrap() >= 2));
        },
    );
}

/// Mesa 22.3 gives every Wayland swapchain four.
#[test]
fn a_fifo_swapchain_has_no_more_images_than_on_x11_on_current_mesa() {
    let app = || with_swapchain(&[], SwapchainOptions::fifo(3), |swapchain| swapchain.image_count());
    Scenario::new(Mesa::Current).on_x11().run(app, |count, _| assert_eq!(count, 3));
}

fn a_window_that_is_neither_flushed_nor_mapped_has_hidden_frames(mesa: Mesa) {
    let app = || {
        let app = App::default();
        let window = app.x11_window();
        let gpu = Gpu::new(&app, OLD_EXTENSIONS);
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(2));
        swapchain.present_ids(1..=5);
        swapchain.wait_for_present(5);
    };
    Scenario::new(mesa).on_x11().run(app, |(), frames| {
        assert_eq!(Vec::from_iter(frames.iter().map(|frame| frame.outcome)), [Outcome::Hidden; 5]);
    });
}

fn a_child_window_is_shown_in_its_place_and_reports_its_resizing(mesa: Mesa) {
    let app = || {
        let client = X11Client::connect(None);
        let toplevel = client.show(client.root, (10, 10, 100, 100), red());
        // Its parent cuts off its last 14 columns.
        let child = client.show(toplevel, (50, 20, SIZE, SIZE), red());
        let app = App::default();
        let (window, gpu) = (app.x11_surface(child), Gpu::new(&app, &[]));
        let swapchain = Swapchain::new(&gpu, window.surface, SwapchainOptions::fifo(3));
        draw_until_shown(
            &swapchain,
            &[((59, 30), RED), ((60, 29), RED), ((60, 30), GREEN), ((109, 93), GREEN)],
        );
        assert_eq!(screenshot().count(|pixel| pixel == GREEN), 50 * 64);

        let configure =
            |changes| client.connection.configure_window(child, &changes).unwrap().check().unwrap();
        configure(ConfigureWindowAux::new().x(0).y(0));
        draw_until_shown(&swapchain, &[((10, 10), GREEN), ((109, 93), RED)]);
        configure(ConfigureWindowAux::new().width(80));
        draw_until(&swapchain, vk::Result::SUBOPTIMAL_KHR);
        assert_eq!(app.capabilities(window.surface).unwrap().current_extent.width, 80);
        // The compositor has not heard of this yet, and the result is right all the same.
        configure(ConfigureWindowAux::new().width(IMAGE_SIZE));
        swapchain.draw_and_present(PresentArgs::default());
    };
    Scenario::new(mesa)
        .on_x11()
        .run(app, |(), frames| assert!(frames.iter().all(|frame| frame.present.is_some())));
}

fn a_covered_or_parked_window_goes_through_xwayland_unjoined(mesa: Mesa) {
    let app = || {
        let client = X11Client::connect(None);
        let connection = &client.connection;
        let toplevel = client.show(client.root, (10, 10, SIZE, SIZE), red());
        let child = client.show(toplevel, (0, 0, SIZE, SIZE), red());
        let app = App::default();
        let (window, gpu) = (app.x11_surface(child), Gpu::new(&app, OLD_EXTENSIONS));
        let options = || SwapchainOptions::new(2, &[vk::PresentModeKHR::FIFO, vk::PresentModeKHR::MAILBOX]);
        let joined = Swapchain::new(&gpu, window.surface, options());
        draw_until_shown(&joined, &[((10, 10), GREEN)]);

        let cover = client.show(toplevel, (0, 0, 20, 20), red());
        draw_until(&joined, vk::Result::ERROR_OUT_OF_DATE_KHR);
        let unjoined = Swapchain::new(&gpu, window.surface, options().replacing(&joined));
        drop(joined);
        draw_until_shown(&unjoined, &[((10, 10), RED), ((30, 30), GREEN)]);
        unjoined.draw_and_present(PresentArgs::id(1).desired_time(now()));
        assert!(unjoined.display_timings().is_empty());

        connection.destroy_window(cover).unwrap().check().unwrap();
        draw_until(&unjoined, vk::Result::SUBOPTIMAL_KHR);
        let joined = Swapchain::new(&gpu, window.surface, options().replacing(&unjoined));
        drop(unjoined);
        draw_until_shown(&joined, &[((10, 10), GREEN)]);

        // As Wine does with a window that it draws off screen.
        let parent = client.show(client.root, (-1, -1, 1, 1), red().override_redirect(1));
        connection.reparent_window(child, parent, 0, 0).unwrap().check().unwrap();
        draw_until(&joined, vk::Result::ERROR_OUT_OF_DATE_KHR);
    };
    Scenario::new(mesa).on_x11().run_raw(app, |_, finished| {
        assert!(!has_validation_messages(&finished.output), "{}", finished.output);
        let is_unjoined = |entry: &&Entry| matches!(entry, Entry::Fallback(it) if it.name == "x11_unjoined");
        assert_eq!(finished.recording.entries.iter().filter(is_unjoined).count(), 1);
        let (all, joined) = (finished.recording.frames(), recorded_frames(finished));
        assert!(all.filter(|frame| frame.present.is_some()).eq(&joined));
    });
}
