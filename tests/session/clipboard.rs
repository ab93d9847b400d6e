//! Tests the selection between two clients.
//!
//! <https://wayland.app/protocols/wayland#wl_data_device>

use std::os::fd::AsFd;

use wayland_client::protocol::{
    wl_data_device::WlDataDevice, wl_data_device_manager::WlDataDeviceManager, wl_data_source::WlDataSource,
    wl_seat::WlSeat,
};

use crate::client::{LogEvents, TestClient};
use crate::support::Session;

fn connect(session: &Session) -> (TestClient, WlDataDevice) {
    let client = TestClient::connect(session);
    let seat = client.bind::<WlSeat>();
    let device = client.bind::<WlDataDeviceManager>().get_data_device(&seat, &client.handle, LogEvents);
    (client, device)
}

fn take_focus(client: &mut TestClient) {
    let window = client.window("app");
    client.present_and_wait(&window.surface, &client.shm_buffer(20, 10, |_| 0));
    client.expect_event(&["wl_data_device Selection"]);
}

/// Offers the types `text/0`, `text/1` and so on.
fn copy(client: &mut TestClient, device: &WlDataDevice, type_count: usize) -> WlDataSource {
    let source = client.bind::<WlDataDeviceManager>().create_data_source(&client.handle, LogEvents);
    (0..type_count).for_each(|index| source.offer(format!("text/{index}")));
    device.set_selection(Some(&source), 0);
    client.roundtrip();
    source
}

#[test]
fn a_client_that_gains_the_focus_reads_from_the_latest_source() {
    let session = Session::headless(&["--mode", "64x64"]);
    let (mut copier, device) = connect(&session);
    take_focus(&mut copier);
    copy(&mut copier, &device, 1);
    let source = copy(&mut copier, &device, 2);
    copier.expect_event(&["wl_data_source Cancelled"]);

    let (mut paster, _) = connect(&session);
    take_focus(&mut paster);
    let file = tempfile::tempfile().unwrap();
    paster.state.data_offer.take().unwrap().receive("text/1".to_owned(), file.as_fd());
    paster.roundtrip();
    copier.expect_event(&["wl_data_source Send", "text/1"]);
    source.destroy();
    copier.roundtrip();
    paster.expect_event(&["wl_data_device Selection", "None"]);
}

#[test]
fn a_client_without_the_focus_cannot_flood_the_one_that_has_it() {
    let session = Session::headless(&["--mode", "64x64"]);
    let (mut focused, _) = connect(&session);
    take_focus(&mut focused);
    let (mut copier, device) = connect(&session);
    (0..20).for_each(|_| _ = copy(&mut copier, &device, 100));
    focused.roundtrip();
    let offered_types = focused.state.event_log.iter().filter(|event| event.contains("wl_data_offer Offer"));
    assert_eq!(offered_types.count(), 64);
}
