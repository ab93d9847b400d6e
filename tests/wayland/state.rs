//! Tests that a commit is applied atomically, with its synchronized subsurfaces, at the vblank chosen for it.
//!
//! <https://wayland.app/protocols/wayland#wl_surface:request:commit>

use flipscope::timing::Span;
use wayland_client::delegate_noop;
use wayland_protocols::wp::viewporter::client::wp_viewport::WpViewport;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;

use crate::client::{Client, ClientState, ShmSurface};
use crate::support::Session;
use crate::support::guest::Screenshot;
use crate::{SMALL_MODE, connect};

delegate_noop!(ClientState: WpViewporter);
delegate_noop!(ClientState: WpViewport);

const RED: u32 = 0xff_00_00;
const GREEN: u32 = 0x00_ff_00;
const BLUE: u32 = 0x00_00_ff;
const YELLOW: u32 = 0xff_ff_00;
const HOUR: Span = Span::from_millis(3_600_000);

fn attach_square(client: &Client, surface: &ShmSurface, side: i32, colour: u32) {
    surface.wl.attach(Some(&client.buffer((side, side), colour).unwrap()), 0, 0);
    surface.wl.damage(0, 0, i32::MAX, i32::MAX);
}

/// How many pixels have `colour`, and where the first of them is.
fn find_colour(screenshot: &Screenshot, colour: u32) -> (usize, Option<(usize, usize)>) {
    let [_, rgb @ ..] = colour.to_be_bytes();
    let first = screenshot.pixels.iter().position(|&pixel| pixel == rgb);
    (
        screenshot.count(|pixel| pixel == rgb),
        first.map(|index| (index % screenshot.width, index / screenshot.width)),
    )
}

#[test]
fn each_queued_commit_keeps_all_its_own_state() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let parent = &window.surface;
    let (child, subsurface) = client.subsurface(parent).unwrap();
    let viewport = client.bind::<WpViewporter>(1).unwrap().get_viewport(&child.wl, &client.handle, ());
    let timer = client.timer(parent).unwrap();

    attach_square(&client, &child, 8, GREEN);
    viewport.set_destination(20, 20);
    child.wl.commit();
    subsurface.set_position(10, 30);
    attach_square(&client, parent, 200, RED);
    parent.wl.set_buffer_scale(2);
    timer.set_timestamp(client.now() + Span::from_millis(200));
    let first = client.commit(parent).unwrap();

    // All of this is sent while the first commit still waits, so none of it may be visible yet.
    attach_square(&client, &child, 16, YELLOW);
    viewport.set_destination(40, 40);
    child.wl.commit();
    subsurface.set_position(50, 5);
    subsurface.place_below(&parent.wl);
    attach_square(&client, parent, 300, BLUE);
    parent.wl.set_buffer_scale(1);
    timer.set_timestamp(client.now() + HOUR);
    parent.wl.commit();

    client.wait_presented(&first).unwrap();
    let screenshot = session.screenshot();
    let (red_pixels, Some((x, y))) = find_colour(&screenshot, RED) else { panic!("the parent is not shown") };
    assert_eq!(red_pixels, 100 * 100 - 20 * 20);
    assert_eq!(find_colour(&screenshot, GREEN), (20 * 20, Some((x + 10, y + 30))));
    assert_eq!((find_colour(&screenshot, BLUE).0, find_colour(&screenshot, YELLOW).0), (0, 0));
}

#[test]
fn damage_of_a_replaced_commit_is_not_lost() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let red = client.buffer((256, 256), RED).unwrap();
    client.timer(&window.surface).unwrap().set_timestamp(client.now() + Span::from_millis(200));
    let halves = [0, 128].map(|top| {
        window.surface.wl.attach(Some(&red), 0, 0);
        window.surface.wl.damage(0, top, 256, 128);
        client.commit(&window.surface).unwrap()
    });
    client.wait_presented(&halves[1]).unwrap();
    assert_eq!(find_colour(&session.screenshot(), RED).0, 256 * 256);
}

#[test]
fn a_synchronized_subsurface_flips_with_its_parent_and_no_sooner() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let (child, _subsurface) = client.subsurface(&window.surface).unwrap();
    // A desynchronized subsurface behaves as synchronized if its parent is.
    // https://wayland.app/protocols/wayland#wl_subsurface:request:set_desync
    let (grandchild, subsurface) = client.subsurface(&child).unwrap();
    subsurface.set_desync();
    subsurface.set_position(16, 16);
    child.wl.commit();
    client.present_and_wait(&window.surface).unwrap();

    attach_square(&client, &grandchild, 8, GREEN);
    let grandchild_feedback = client.commit(&grandchild).unwrap();
    let child_feedback = client.present(&child).unwrap();
    client.sleep_until(client.now() + Span::from_millis(100)).unwrap();
    assert!(!grandchild_feedback.is_done() && !child_feedback.is_done());
    assert_eq!(find_colour(&session.screenshot(), GREEN).0, 0);

    let target = client.now() + Span::from_millis(100);
    client.timer(&window.surface).unwrap().set_timestamp(target);
    let flip = client.present_and_wait(&window.surface).unwrap();
    assert!(flip.time >= target);
    assert_eq!(
        [grandchild_feedback, child_feedback].map(|feedback| client.wait_presented(&feedback).unwrap().seq),
        [flip.seq; 2]
    );
    assert_eq!(find_colour(&session.screenshot(), GREEN).0, 64);
}

#[test]
fn a_timed_subsurface_blocks_the_parent_that_it_is_synchronized_with() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let (child, _subsurface) = client.subsurface(&window.surface).unwrap();
    let target = client.now() + Span::from_millis(200);
    client.timer(&child).unwrap().set_timestamp(target);
    let feedback = client.present(&child).unwrap();
    let flip = client.present_and_wait(&window.surface).unwrap();
    assert!(flip.time >= target);
    assert_eq!(client.wait_presented(&feedback).unwrap().seq, flip.seq);
}

#[test]
fn desynchronizing_applies_the_cached_commit() {
    let session = Session::headless(&SMALL_MODE);
    let mut client = connect(&session);
    let (window, _) = client.window().unwrap();
    let (child, subsurface) = client.subsurface(&window.surface).unwrap();
    client.present_and_wait(&window.surface).unwrap();
    attach_square(&client, &child, 8, GREEN);
    let cached = client.commit(&child).unwrap();
    subsurface.set_desync();
    client.wait_presented(&cached).unwrap();
    assert_eq!(find_colour(&session.screenshot(), GREEN).0, 64);
}
