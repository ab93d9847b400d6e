//! A client gets from the host, through the proxy, what it would get without it.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use wayland_client::Proxy;
use wayland_client::protocol::wl_data_device_manager::WlDataDeviceManager;
use wayland_client::protocol::wl_seat::WlSeat;
use wayland_client::protocol::wl_shm::{Format, WlShm};

use crate::client::ClientError;
use crate::from_session_tests::client::{LogEvents, TestClient};
use crate::raw_client::{DISPLAY, Object, RawClient, WL_SURFACE_INTERFACE};
use crate::support::{self, Session};
use crate::{connect, headless_weston, observe_flipscope};

#[test]
fn every_global_is_offered_or_else_named_in_the_recording_and_by_the_doctor() {
    let host = headless_weston();
    let session = Session::observe(&host.socket(), &[]);
    let [direct, proxied] = [host.socket(), session.socket()].map(|socket| {
        let globals = connect(&socket).state.globals;
        globals.into_iter().map(|(interface, (_, version))| (interface, version)).collect::<BTreeSet<_>>()
    });
    let added: Vec<_> = proxied.difference(&direct).map(|(interface, _)| interface).collect();
    assert_eq!(added, ["flipscope_observer_v1"]);
    let hidden: Vec<_> = direct.difference(&proxied).map(|(interface, _)| interface.as_str()).collect();
    assert!(hidden.contains(&"weston_desktop_shell"), "{hidden:?}");

    let doctor =
        support::flipscope(session.folder()).env("WAYLAND_DISPLAY", host.socket()).arg("doctor").output();
    let summary = session.stop().recording.summary();
    let ending = format!(": {}", hidden.join(", "));
    assert!(
        summary["recording"]["fallbacks"]["hidden_globals"].as_str().unwrap().ends_with(&ending),
        "{summary}"
    );
    assert!(String::from_utf8_lossy(&doctor.unwrap().stdout).contains(&ending));
}

/// vkcube 1.3 dispatches once after `get_registry`, and gives up if a global is missing by then.
#[test]
fn all_the_globals_arrive_in_the_first_read() {
    let (_host, session) = observe_flipscope(&[]);
    let get_registry = [DISPLAY.id, 12 << 16 | 1, 2].map(u32::to_ne_bytes).concat();
    let expected = connect(&session.socket()).state.globals;
    for _ in 0..50 {
        let mut socket = UnixStream::connect(session.socket()).unwrap();
        socket.write_all(&get_registry).unwrap();
        let mut bytes = [0; 4_096];
        let count = socket.read(&mut bytes).unwrap();
        let text = String::from_utf8_lossy(&bytes[..count]);
        assert!(expected.keys().all(|interface| text.contains(interface)), "{text:?}");
    }
}

#[test]
fn a_protocol_error_names_the_clients_own_object() {
    let (host, session) = observe_flipscope(&[]);
    // The host hangs up straight after the error, so the two race.
    for _ in 0..30 {
        let [direct, proxied] = [&host, &session].map(|server| {
            let mut client = connect(&server.socket());
            let surface = client.surface((8, 8)).unwrap();
            surface.wl.set_buffer_scale(0);
            let Err(ClientError::Protocol(error)) = client.roundtrip() else { panic!("no protocol error") };
            assert_eq!(error.object_id, surface.wl.id().protocol_id());
            (error.code, error.object_interface)
        });
        assert_eq!(proxied, direct);
    }
}

#[test]
fn a_malformed_request_gets_the_hosts_own_error() {
    let (host, session) = observe_flipscope(&[]);
    let mistakes: [fn(&mut RawClient, Object); 7] = [
        |client, _| client.send_message(Object { id: 5_000, interface: &WL_SURFACE_INTERFACE }, 6, &[]),
        |client, surface| client.send_message(surface, 99, &[]),
        |client, surface| client.send_message(surface, 1, &[]),
        |client, surface| _ = client.request(surface, "attach", &[5_000, 0, 0]),
        |client, surface| _ = client.request(surface, "attach", &[surface.id, 0, 0]),
        |client, surface| client.send_message(DISPLAY, 0, &[surface.id]),
        |client, surface| {
            client.request(surface, "destroy", &[]);
            client.request(surface, "commit", &[]);
        },
    ];
    for (number, mistake) in mistakes.into_iter().enumerate() {
        let [direct, proxied] = [&host, &session].map(|server| {
            let mut client = RawClient::connect(server);
            let surface = client.create_surface();
            mistake(&mut client, surface);
            assert!(!client.roundtrip(), "mistake {number} was accepted");
            // The text has the host's ids.
            client.error.unwrap().replace(|letter: char| letter.is_ascii_digit(), "")
        });
        assert_eq!(proxied, direct, "mistake {number}");
    }
    connect(&session.socket()).window().unwrap();
}

#[test]
fn hundreds_of_descriptors_and_the_longest_messages_arrive_in_order() {
    let (host, session) = observe_flipscope(&[]);
    let mut client = TestClient::connect(&session);
    let shm = client.bind::<WlShm>();
    for side in 1..=300 {
        // A pool that got an earlier pool's file would be too small for its buffer.
        let file = tempfile::tempfile().unwrap();
        file.set_len(side as u64 * 4_096).unwrap();
        let pool = shm.create_pool(file.as_fd(), side * 4_096, &client.handle, LogEvents);
        pool.create_buffer(0, 1_024, side, 4_096, Format::Xrgb8888, &client.handle, LogEvents);
    }
    let window = client.window("app");
    window.toplevel.set_title(format!("long{}", "g".repeat(4_000)));
    client.present_and_wait(&window.surface, &client.shm_buffer(320, 240, |_| 0x12_34_56));
    assert_eq!(host.screenshot().at(100, 100), [0x12, 0x34, 0x56]);
    for recording in [session.stop().recording, host.stop().recording] {
        assert!(
            recording
                .surfaces()
                .any(|surface| surface.title.as_ref().is_some_and(|it| it.starts_with("longg")))
        );
    }
}

#[test]
fn two_connections_share_the_clipboard_and_the_recording_has_none_of_it() {
    const SECRET: &str = "text/secret";
    let (_host, session) = observe_flipscope(&[]);
    let open = |app| {
        let mut client = TestClient::connect(&session);
        let manager = client.bind::<WlDataDeviceManager>();
        let device = manager.get_data_device(&client.bind::<WlSeat>(), &client.handle, LogEvents);
        let window = client.window(app);
        client.present_and_wait(&window.surface, &client.shm_buffer(20, 10, |_| 0));
        client.expect_event(&["wl_data_device Selection"]);
        (client, manager, device)
    };
    let (mut copier, manager, device) = open("copier");
    let source = manager.create_data_source(&copier.handle, LogEvents);
    source.offer(SECRET.to_owned());
    device.set_selection(Some(&source), 0);
    copier.roundtrip();

    let (mut paster, ..) = open("paster");
    let (mut reader, writer) = std::io::pipe().unwrap();
    paster.state.data_offer.take().unwrap().receive(SECRET.to_owned(), writer.as_fd());
    (&writer).write_all(SECRET.as_bytes()).unwrap();
    drop(writer);
    paster.roundtrip();
    copier.expect_event(&["wl_data_source Send", SECRET]);
    // The pipe ends only once the proxy has closed its copies too.
    let mut pasted = String::new();
    reader.read_to_string(&mut pasted).unwrap();
    assert_eq!(pasted, SECRET);

    let recording = session.stop().recording;
    assert_eq!(["copier", "paster"].map(|app| recording.frames_of(app).len()), [1, 1]);
    assert!(!format!("{:?}", recording.entries).contains("secret"));
}

#[test]
fn every_commit_of_a_flood_is_recorded_once() {
    const COMMITS: u64 = 5_000;
    let (_host, session) = observe_flipscope(&[]);
    let (mut client, window) = RawClient::with_window(&session);
    for _ in 1..COMMITS {
        client.commit_buffer(window.surface, window.buffer);
    }
    client.assert_accepted();
    support::wait_for("the last frame", || {
        session.has_recorded_frame(|frame| frame.index == COMMITS - 1).then_some(())
    });
    let recording = session.stop().recording;
    assert!(recording.frames().map(|frame| frame.index).eq(0..COMMITS));
    assert!(recording.frames().last().unwrap().flip.is_some());
}
