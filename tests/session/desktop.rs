//! What ordinary clients need of a desktop, on the headless backend.

use flipscope::record::{Entry, InputKind};
use wayland_client::protocol::{
    wl_compositor::WlCompositor, wl_data_device_manager::WlDataDeviceManager, wl_output::WlOutput,
    wl_seat::WlSeat, wl_subcompositor::WlSubcompositor,
};
use wayland_protocols::wp::pointer_constraints::zv1::client::zwp_pointer_constraints_v1::{
    Lifetime, ZwpPointerConstraintsV1,
};
use wayland_protocols::wp::relative_pointer::zv1::client::zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1;
use wayland_protocols::wp::tearing_control::v1::client::{
    wp_tearing_control_manager_v1::WpTearingControlManagerV1, wp_tearing_control_v1::PresentationHint,
};
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;
use wayland_protocols::xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1;
use wayland_protocols::xdg::shell::client::xdg_positioner::{Anchor, ConstraintAdjustment, Gravity};
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;
use wayland_protocols::xdg::xdg_output::zv1::client::zxdg_output_manager_v1::ZxdgOutputManagerV1;

use crate::client::{Client, Noted, rgb};
use crate::support::{Session, wait_for};

const RED: u32 = 0xff0000;
const GREEN: u32 = 0x00ff00;

fn start(options: &[&str]) -> (Session, Client) {
    let session = Session::headless(&[&["--mode", "400x300@60", "--renderer", "pixman"], options].concat());
    let client = Client::connect(&session);
    (session, client)
}

#[test]
fn a_window_learns_its_output_its_decoration_and_its_full_screen_size() {
    let (_session, mut client) = start(&[]);
    client.bind::<ZxdgOutputManagerV1>().get_xdg_output(&client.bind::<WlOutput>(), &client.handle, Noted);
    client.expect(&["LogicalSize", "width: 400", "height: 300"]);
    let window = client.window("app", false);
    client.bind::<ZxdgDecorationManagerV1>().get_toplevel_decoration(&window.toplevel, &client.handle, Noted);
    client.expect(&["decoration", "ServerSide"]);
    window.toplevel.set_fullscreen(None);
    client.expect(&["xdg_toplevel Configure", "width: 400", "height: 300"]);
    window.toplevel.unset_fullscreen();
    client.expect(&["xdg_toplevel Configure", "width: 0"]);
}

#[test]
fn a_viewport_crops_and_scales() {
    let (session, mut client) = start(&[]);
    let window = client.window("app", false);
    let viewport = client.bind::<WpViewporter>().get_viewport(&window.surface, &client.handle, Noted);
    viewport.set_source(24.0, 4.0, 8.0, 8.0);
    viewport.set_destination(200, 100);
    client.show(&window.surface, &client.shm(40, 16, |x| if x < 20 { RED } else { GREEN }));
    let shot = session.screenshot();
    assert_eq!(
        (shot.count(|pixel| pixel == rgb(GREEN)), shot.count(|pixel| pixel == rgb(RED))),
        (200 * 100, 0)
    );
}

#[test]
fn a_popup_is_slid_onto_the_output() {
    let (session, mut client) = start(&[]);
    let window = client.window("app", false);
    client.show(&window.surface, &client.shm(200, 100, |_| GREEN));
    let positioner = client.bind::<XdgWmBase>().create_positioner(&client.handle, Noted);
    positioner.set_size(150, 50);
    positioner.set_anchor_rect(0, 0, 200, 100);
    positioner.set_anchor(Anchor::BottomRight);
    positioner.set_gravity(Gravity::BottomRight);
    positioner.set_constraint_adjustment(ConstraintAdjustment::SlideX);
    let (surface, shell) = client.surface();
    let popup = shell.get_popup(Some(&window.shell), &positioner, &client.handle, Noted);
    surface.commit();
    client.expect(&["xdg_popup Configure", "x: 150", "y: 100"]);
    client.show(&surface, &client.shm(150, 50, |_| RED));
    let shot = session.screenshot();
    assert_eq!([shot.at(250, 200), shot.at(399, 249), shot.at(299, 199)], [RED, RED, GREEN].map(rgb));
    popup.destroy();
    client.sync();
    assert_eq!(session.screenshot().count(|pixel| pixel == rgb(RED)), 0);
}

#[test]
fn synthetic_input_reaches_a_locked_pointer_and_the_recording() {
    let (session, mut client) = start(&["--synthetic-input", "100"]);
    let pointer = client.bind::<WlSeat>().get_pointer(&client.handle, Noted);
    client.bind::<ZwpRelativePointerManagerV1>().get_relative_pointer(&pointer, &client.handle, Noted);
    let window = client.window("app", false);
    client.show(&window.surface, &client.shm(200, 100, |_| GREEN));
    client.expect(&["wl_pointer Enter"]);
    client.bind::<ZwpPointerConstraintsV1>().lock_pointer(
        &window.surface,
        &pointer,
        None,
        Lifetime::Persistent,
        &client.handle,
        Noted,
    );
    client.expect(&["Locked"]);
    (0..3).for_each(|_| client.expect(&["RelativeMotion"]));
    assert!(
        !client.state.log.iter().any(|event| event.contains("wl_pointer Motion")),
        "a locked pointer moved"
    );
    let is_synthetic =
        |entry: &Entry| matches!(entry, Entry::Input(input) if input.kind == InputKind::Synthetic);
    assert!(session.stop().recording.entries.iter().any(is_synthetic));
}

#[test]
fn the_focused_client_is_told_of_the_selection() {
    let (_session, mut client) = start(&[]);
    client.bind::<WlDataDeviceManager>().get_data_device(&client.bind::<WlSeat>(), &client.handle, Noted);
    let window = client.window("app", false);
    client.show(&window.surface, &client.shm(20, 10, |_| GREEN));
    client.expect(&["wl_data_device Selection"]);
}

#[test]
fn a_torn_flip_is_recorded_with_its_scanline() {
    let (session, mut client) = start(&[]);
    let (window, buffer) = (client.window("app", false), client.shm(20, 10, |_| GREEN));
    let synced = client.show(&window.surface, &buffer);
    let control = client.bind::<WpTearingControlManagerV1>().get_tearing_control(
        &window.surface,
        &client.handle,
        Noted,
    );
    control.set_presentation_hint(PresentationHint::Async);
    let torn = client.show(&window.surface, &buffer);
    let frames = session.stop().recording.frames_of("app");
    let refreshes = (torn.nanos - synced.nanos) as f64 * 60.0 / 1e9 - (torn.seq - synced.seq) as f64;
    assert_eq!((frames[0].torn, frames[1].torn), (false, true));
    assert!((f64::from(frames[1].scanline.unwrap()) - refreshes * 300.0).abs() <= 1.0, "{frames:?}");
}

#[test]
fn the_hud_is_drawn_above_the_windows() {
    let (session, mut client) = start(&["--hud"]);
    let (window, buffer) = (client.window("app", true), client.shm(400, 300, |_| GREEN));
    wait_for("the HUD", || {
        client.show(&window.surface, &buffer);
        let shot = session.screenshot();
        (shot.at(20, 20) != rgb(GREEN) && shot.at(395, 295) == rgb(GREEN)).then_some(())
    });
}

#[test]
fn a_buffer_is_released_once_and_only_when_it_is_replaced() {
    let (_session, mut client) = start(&[]);
    let releases = |client: &mut Client| {
        client.sync();
        client.state.log.iter().filter(|event| event.contains("Release")).count()
    };
    let (window, [red, green]) =
        (client.window("app", false), [RED, GREEN].map(|colour| client.shm(8, 8, |_| colour)));
    (0..3).for_each(|_| _ = client.show(&window.surface, &red));
    assert_eq!(releases(&mut client), 0);
    client.show(&window.surface, &green);
    assert_eq!(releases(&mut client), 1);

    let child = client.bind::<WlCompositor>().create_surface(&client.handle, Noted);
    client.bind::<WlSubcompositor>().get_subsurface(&child, &window.surface, &client.handle, Noted);
    // Smaller than the parent, which would otherwise be hidden.
    let cached = [RED, GREEN].map(|colour| client.commit(&child, &client.shm(4, 4, |_| colour)));
    assert_eq!(releases(&mut client), 2, "a replaced buffer waits for the parent");
    client.show(&window.surface, &green);
    assert_eq!(cached.map(|frame| client.answer(frame).is_some()), [false, true]);
}
