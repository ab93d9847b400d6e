//! Random requests, on every interface that the compositor offers.
//!
//! `SEEDS=1000..9000` runs other clients than the usual ones.

use std::collections::BTreeMap;

use fastrand::Rng;
use wayland_client::Proxy;
use wayland_client::backend::protocol::{AllowNull, ArgumentType, Interface, MessageDesc};
use wayland_protocols::{wp, xdg};

use crate::support::Session;
use crate::wire::{self, Object, Wire};
use crate::{connect, now};

const REQUESTS_A_CLIENT: usize = 300;
const EXTREMES: [u32; 8] =
    [0, u32::MAX, i32::MAX as u32, i32::MIN as u32, 999_999_999, 1 << 16, 1 << 30, -256i32 as u32];

fn globals() -> Vec<&'static Interface> {
    vec![
        &wire::WL_COMPOSITOR_INTERFACE,
        &wire::WL_SUBCOMPOSITOR_INTERFACE,
        &wire::WL_SHM_INTERFACE,
        &wire::WL_SEAT_INTERFACE,
        &wire::WL_OUTPUT_INTERFACE,
        &wire::WL_DATA_DEVICE_MANAGER_INTERFACE,
        &wire::FLIPSCOPE_TIMING_MANAGER_V1_INTERFACE,
        wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1::interface(),
        wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1::interface(),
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

/// How often each kind of request was accepted, and how often refused.
type Experience = BTreeMap<String, [u32; 2]>;

struct Fuzzer {
    wire: Wire,
    random: Rng,
    objects: Vec<Object>,
    /// The requests so far, to tell a failure by.
    story: Vec<String>,
}

impl Fuzzer {
    /// Starts from a mapped window with a subsurface, since chance alone would seldom get that far.
    fn new(session: &Session, seed: u64) -> Self {
        let mut wire = Wire::connect(session);
        let window = wire.window();
        let (child, role) = wire.subsurface(window.surface);
        wire.draw(child, window.buffer);
        let mut objects =
            vec![window.surface, window.xdg, window.toplevel, window.pool, window.buffer, child, role];
        objects.extend([wire.surface(), wire.surface()]);
        let offered: Vec<_> = globals().into_iter().filter(|it| wire.globals.contains_key(it.name)).collect();
        objects.extend(offered.into_iter().map(|interface| wire.bind(interface)));
        if seed.is_multiple_of(2) {
            objects.extend(popup(&mut wire, &window));
        }
        Self { wire, random: Rng::with_seed(seed), objects, story: Vec::new() }
    }

    fn pick(&mut self, interface: &str) -> Option<Object> {
        let fitting: Vec<_> =
            self.objects.iter().filter(|object| object.interface.name == interface).collect();
        self.random.choice(fitting).copied()
    }

    /// Mostly small numbers, which most requests accept, so that the client lives on.
    fn number(&mut self) -> u32 {
        match self.random.u8(..16) {
            0..3 => self.random.choice(EXTREMES).unwrap(),
            3 => self.random.u32(..),
            4..8 => self.random.u32(..300),
            _ => self.random.u32(1..3),
        }
    }

    fn arguments(&mut self, request: &MessageDesc) -> Option<Vec<u32>> {
        if request.name == "set_timestamp" && self.random.bool() {
            let soon = now().as_nanos() + self.random.u64(..10_000_000);
            return Some(vec![0, (soon / 1_000_000_000) as u32, (soon % 1_000_000_000) as u32]);
        }
        let (mut interfaces, mut words) = (request.arg_interfaces.iter(), Vec::new());
        for argument in request.signature {
            match argument {
                ArgumentType::Object(null) => {
                    let object = self.pick(interfaces.next()?.name).map(|object| object.id);
                    let may_be_null = *null == AllowNull::Yes;
                    words.push(if may_be_null {
                        object.filter(|_| self.random.u8(..4) > 0).unwrap_or(0)
                    } else {
                        object?
                    });
                }
                ArgumentType::Int | ArgumentType::Uint | ArgumentType::Fixed => words.push(self.number()),
                _ => {}
            }
        }
        Some(words)
    }

    /// Sends one request, and gives its name.
    fn step(&mut self, experience: &Experience) -> Option<String> {
        let commits = self.random.u8(..5) == 0;
        let object = if commits { self.pick("wl_surface")? } else { *self.random.choice(&self.objects)? };
        let request = self.random.choice(
            object.interface.requests.iter().filter(|it| !commits || it.name == "commit").collect::<Vec<_>>(),
        )?;
        // What tends to end a client is tried seldom, so that clients reach deep states.
        let name = format!("{}.{}", object.interface.name, request.name);
        let [accepted, refused] = experience.get(&name).copied().unwrap_or_default().map(f64::from);
        let chance = ((accepted + 1.0) / (accepted + refused + 1.0)).powi(6).max(0.03);
        if self.random.f64() > if request.is_destructor { chance / 4.0 } else { chance } {
            return None;
        }
        let words = self.arguments(request)?;
        self.wire.text = ["", "app", "\u{1b}[2J\n", &"é".repeat(900)][self.random.usize(..4)].into();
        let made = self.wire.call(object, request.name, &words);
        self.story.push(format!("{}: {name}{words:?} -> {}", object.id, made.id));
        if request.is_destructor {
            self.objects.retain(|it| it.id != object.id);
        } else if made.id != object.id && !made.interface.requests.is_empty() {
            self.objects.push(made);
        }
        Some(name)
    }
}

fn popup(wire: &mut Wire, parent: &wire::Window) -> [Object; 4] {
    let (surface, base) =
        (wire.surface(), wire.bind(xdg::shell::client::xdg_wm_base::XdgWmBase::interface()));
    let positioner = wire.call(base, "create_positioner", &[]);
    wire.call(positioner, "set_size", &[32, 32]);
    wire.call(positioner, "set_anchor_rect", &[0, 0, 8, 8]);
    let xdg = wire.call(base, "get_xdg_surface", &[surface.id]);
    let popup = wire.call(xdg, "get_popup", &[parent.xdg.id, positioner.id]);
    wire.map(surface, xdg, parent.buffer);
    [surface, positioner, xdg, popup]
}

#[test]
fn random_requests_neither_crash_nor_stall_the_compositor() {
    let seeds = std::env::var("SEEDS").unwrap_or("0..1000".into());
    let [first, last] = <[&str; 2]>::from(seeds.split_once("..").unwrap()).map(|seed| seed.parse().unwrap());
    let mut session = Session::headless(&["--mode", "320x240@1000"]);
    let known: Vec<_> = globals().iter().map(|interface| interface.name).collect();
    for global in Wire::connect(&session).globals.keys() {
        assert!(known.contains(&&**global), "add {global} to the fuzzer");
    }
    let mut experience = Experience::new();
    // The compositor survives a panic in a handler, but each is a request that nobody has thought about.
    let (mut panics, mut read) = (Vec::new(), 0);
    for seed in first..last {
        let mut fuzzer = Fuzzer::new(&session, seed);
        for _ in 0..REQUESTS_A_CLIENT {
            let Some(request) = fuzzer.step(&experience) else { continue };
            let is_refused = !fuzzer.wire.roundtrip();
            experience.entry(request).or_default()[usize::from(is_refused)] += 1;
            if is_refused {
                break;
            }
        }
        // A whole frame passes with whatever state the client got itself into.
        let mut witness = Wire::connect(&session);
        let window = witness.window();
        let callback = witness.call(window.surface, "frame", &[]);
        witness.draw(window.surface, window.buffer);
        let has_flipped = witness.hear(callback).is_some();
        assert!(has_flipped && session.process.is_running(), "seed {seed}: {:#?}", fuzzer.story);
        let output = session.output();
        if let Some((_, panic)) =
            output[std::mem::replace(&mut read, output.len())..].split_once("panicked at")
        {
            let panic: Vec<_> = panic.lines().take(2).collect();
            panics.push(format!("seed {seed}, after {:?}: {}", fuzzer.story.last(), panic.join(" ")));
        }
    }
    let accepted: u64 = experience.values().map(|&[accepted, _]| u64::from(accepted)).sum();
    println!("{accepted} requests were accepted, of {} kinds tried", experience.len());
    assert!(panics.is_empty(), "{panics:#?}");
    assert!(accepted >= 10 * (last - first), "the clients die too young to find anything");
    connect(&session).window().unwrap();
    assert!(session.stop().status.success());
}
