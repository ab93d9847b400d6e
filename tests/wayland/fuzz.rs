//! Sends random requests on every interface that the compositor offers.
//!
//! Each client has a seed. `SEEDS=1000..9000` chooses other seeds than the default ones.

use std::collections::BTreeMap;

use fastrand::Rng;
use wayland_client::Proxy;
use wayland_client::backend::protocol::{AllowNull, ArgumentType, Interface, MessageDesc};
use wayland_protocols::{wp, xdg};

use crate::raw_client::{self, Object, RawClient, RawWindow};
use crate::support::{Finished, Session};
use crate::{connect, now};

const HOST_ARGUMENTS: [&str; 2] = ["--mode", "320x240@1000"];
const ATTEMPTS_PER_CLIENT: usize = 300;
const EXTREME_VALUES: [u32; 8] =
    [0, u32::MAX, i32::MAX as u32, i32::MIN as u32, 999_999_999, 1 << 16, 1 << 30, -256i32 as u32];

fn global_interfaces() -> Vec<&'static Interface> {
    vec![
        &raw_client::WL_COMPOSITOR_INTERFACE,
        &raw_client::WL_SUBCOMPOSITOR_INTERFACE,
        &raw_client::WL_SHM_INTERFACE,
        &raw_client::WL_SEAT_INTERFACE,
        &raw_client::WL_OUTPUT_INTERFACE,
        &raw_client::WL_DATA_DEVICE_MANAGER_INTERFACE,
        &raw_client::FLIPSCOPE_OBSERVER_V1_INTERFACE,
        &raw_client::FLIPSCOPE_TIMING_MANAGER_V1_INTERFACE,
        &raw_client::FLIPSCOPE_X11_V1_INTERFACE,
        wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1::interface(),
        wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1::interface(),
        wp::fractional_scale::v1::client::wp_fractional_scale_manager_v1::WpFractionalScaleManagerV1::interface(),
        wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1::interface(),
        wp::pointer_constraints::zv1::client::zwp_pointer_constraints_v1::ZwpPointerConstraintsV1::interface(),
        wp::presentation_time::client::wp_presentation::WpPresentation::interface(),
        wp::relative_pointer::zv1::client::zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1::interface(),
        wp::tearing_control::v1::client::wp_tearing_control_manager_v1::WpTearingControlManagerV1::interface(),
        wp::viewporter::client::wp_viewporter::WpViewporter::interface(),
        xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1::interface(),
        xdg::shell::client::xdg_wm_base::XdgWmBase::interface(),
        xdg::xdg_output::zv1::client::zxdg_output_manager_v1::ZxdgOutputManagerV1::interface(),
    ]
}

/// How often the compositor has accepted and refused one kind of request.
#[derive(Clone, Copy, Default)]
struct RequestCounts {
    accepted: u32,
    refused: u32,
}

impl RequestCounts {
    /// A request that often ends the connection is seldom sent, so that clients live to reach deep states.
    fn chance_of_sending(self) -> f64 {
        let acceptance = f64::from(self.accepted + 1) / f64::from(self.accepted + self.refused + 1);
        acceptance.powi(6).max(0.03)
    }
}

/// The keys have the form `interface.request`.
type CountsByRequest = BTreeMap<String, RequestCounts>;

struct Fuzzer {
    client: RawClient,
    random: Rng,
    objects: Vec<Object>,
    /// The requests so far, for the message of a failure.
    request_log: Vec<String>,
}

impl Fuzzer {
    /// Starts from a mapped window with a subsurface, since random requests would seldom get that far.
    fn new(session: &Session, seed: u64) -> Self {
        let (mut client, window) = RawClient::with_window(session);
        let (child, subsurface) = client.create_subsurface(window.surface);
        client.commit_buffer(child, window.buffer);
        let mut objects =
            vec![window.surface, window.xdg_surface, window.toplevel, window.pool, window.buffer];
        objects.extend([child, subsurface, client.create_surface(), client.create_surface()]);
        for interface in global_interfaces() {
            if client.globals.contains_key(interface.name) {
                objects.push(client.bind(interface));
            }
        }
        if seed.is_multiple_of(2) {
            objects.extend(create_popup(&mut client, &window));
        }
        Self { client, random: Rng::with_seed(seed), objects, request_log: Vec::new() }
    }

    fn random_object(&mut self, interface: &str) -> Option<Object> {
        let candidates: Vec<_> =
            self.objects.iter().filter(|object| object.interface.name == interface).collect();
        self.random.choice(candidates).copied()
    }

    /// Mostly a small number, which most requests accept, so that the client stays connected.
    fn random_number(&mut self) -> u32 {
        match self.random.u8(..16) {
            0..3 => self.random.choice(EXTREME_VALUES).unwrap(),
            3 => self.random.u32(..),
            4..8 => self.random.u32(..300),
            _ => self.random.u32(1..3),
        }
    }

    /// Returns `None` if the request needs an object of a kind that the client lacks.
    fn random_arguments(&mut self, request: &MessageDesc) -> Option<Vec<u32>> {
        if request.name == "set_timestamp" {
            let is_realistic = self.random.bool();
            if is_realistic {
                let soon = now().as_nanos() + self.random.u64(..10_000_000);
                return Some(vec![0, (soon / 1_000_000_000) as u32, (soon % 1_000_000_000) as u32]);
            }
        }
        let mut interfaces = request.arg_interfaces.iter();
        let mut arguments = Vec::new();
        for argument_type in request.signature {
            match argument_type {
                ArgumentType::Object(allow_null) => {
                    let object = self.random_object(interfaces.next()?.name);
                    arguments.push(match (object, allow_null) {
                        (None, AllowNull::No) => return None,
                        (None, AllowNull::Yes) => 0,
                        (Some(object), AllowNull::No) => object.id,
                        (Some(object), AllowNull::Yes) => {
                            let sends_null = self.random.u8(..4) == 0;
                            if sends_null { 0 } else { object.id }
                        }
                    });
                }
                ArgumentType::Int | ArgumentType::Uint | ArgumentType::Fixed => {
                    arguments.push(self.random_number());
                }
                _ => {}
            }
        }
        Some(arguments)
    }

    /// Returns the request's key in `counts`, or `None` if this attempt sent nothing.
    fn send_random_request(&mut self, counts: &CountsByRequest) -> Option<String> {
        let is_commit = self.random.u8(..5) == 0;
        let object = match is_commit {
            true => self.random_object("wl_surface")?,
            false => *self.random.choice(&self.objects)?,
        };
        let candidates: Vec<_> = object
            .interface
            .requests
            .iter()
            .filter(|request| !is_commit || request.name == "commit")
            .collect();
        let request = self.random.choice(candidates)?;
        let key = format!("{}.{}", object.interface.name, request.name);
        let mut chance = counts.get(&key).copied().unwrap_or_default().chance_of_sending();
        if request.is_destructor {
            chance /= 4.0;
        }
        let is_skipped = self.random.f64() > chance;
        if is_skipped {
            return None;
        }
        let arguments = self.random_arguments(request)?;
        self.client.string_argument =
            ["", "app", "\u{1b}[2J\n", &"é".repeat(900)][self.random.usize(..4)].into();
        let created = self.client.request(object, request.name, &arguments);
        self.request_log.push(format!("{}: {key}{arguments:?} -> {}", object.id, created.id));
        if request.is_destructor {
            self.objects.retain(|other| other.id != object.id);
        } else if created.id != object.id && !created.interface.requests.is_empty() {
            self.objects.push(created);
        }
        Some(key)
    }

    /// Sends requests until the compositor refuses one or the attempts are used up.
    fn run(&mut self, counts: &mut CountsByRequest) {
        for _ in 0..ATTEMPTS_PER_CLIENT {
            let Some(key) = self.send_random_request(counts) else { continue };
            let request_counts = counts.entry(key).or_default();
            let is_accepted = self.client.roundtrip();
            if !is_accepted {
                request_counts.refused += 1;
                return;
            }
            request_counts.accepted += 1;
        }
    }
}

/// Maps a popup, and returns its objects.
fn create_popup(client: &mut RawClient, parent: &RawWindow) -> [Object; 4] {
    let surface = client.create_surface();
    let wm_base = client.bind(xdg::shell::client::xdg_wm_base::XdgWmBase::interface());
    let positioner = client.request(wm_base, "create_positioner", &[]);
    client.request(positioner, "set_size", &[32, 32]);
    client.request(positioner, "set_anchor_rect", &[0, 0, 8, 8]);
    let xdg_surface = client.request(wm_base, "get_xdg_surface", &[surface.id]);
    let popup = client.request(xdg_surface, "get_popup", &[parent.xdg_surface.id, positioner.id]);
    client.map(surface, xdg_surface, parent.buffer);
    [surface, positioner, xdg_surface, popup]
}

/// Whether a new client gets a frame callback, which takes the compositor through a whole frame.
fn completes_a_frame(session: &Session) -> bool {
    let (mut client, window) = RawClient::with_window(session);
    let callback = client.request(window.surface, "frame", &[]);
    client.commit_buffer(window.surface, window.buffer);
    client.wait_for_event(callback).is_some()
}

#[test]
fn random_requests_neither_crash_nor_stall_the_compositor() {
    assert!(fuzz(Session::headless(&HOST_ARGUMENTS), "0..1000").status.success());
}

#[test]
fn random_requests_neither_crash_nor_stall_the_proxy() {
    let host = Session::headless(&HOST_ARGUMENTS);
    let recording = fuzz(Session::observe(&host.socket(), &[]), "0..300").recording;
    assert!(recording.frames().count() >= 300);
}

fn fuzz(mut session: Session, default_seeds: &str) -> Finished {
    let seeds = std::env::var("SEEDS").unwrap_or(default_seeds.into());
    let (start, end) = seeds.split_once("..").unwrap();
    let seeds = start.parse::<u64>().unwrap()..end.parse().unwrap();
    let known: Vec<_> = global_interfaces().iter().map(|interface| interface.name).collect();
    for global in RawClient::connect(&session).globals.keys() {
        assert!(known.contains(&global.as_str()), "add {global} to the fuzzer");
    }
    let mut counts = CountsByRequest::new();
    // The compositor survives a panic in a handler, but each panic marks a request that is not handled properly.
    let mut panics = Vec::new();
    let mut checked_output_len = 0;
    for seed in seeds.clone() {
        let mut fuzzer = Fuzzer::new(&session, seed);
        fuzzer.run(&mut counts);
        // The fuzzer's connection is still open, so this frame includes whatever state it has built up.
        let has_completed = completes_a_frame(&session);
        assert!(has_completed && session.process.is_running(), "seed {seed}: {:#?}", fuzzer.request_log);
        let output = session.output();
        if let Some((_, panic)) = output[checked_output_len..].split_once("panicked at") {
            let panic: Vec<_> = panic.lines().take(2).collect();
            panics.push(format!("seed {seed}, after {:?}: {}", fuzzer.request_log.last(), panic.join(" ")));
        }
        checked_output_len = output.len();
    }
    let accepted: u64 = counts.values().map(|request_counts| u64::from(request_counts.accepted)).sum();
    println!("{accepted} requests were accepted, of {} kinds tried", counts.len());
    assert!(panics.is_empty(), "{panics:#?}");
    assert!(
        accepted >= 10 * (seeds.end - seeds.start),
        "the clients are disconnected too soon to find anything"
    );
    connect(&session).window().unwrap();
    session.stop()
}
