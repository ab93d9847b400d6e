//! The proxy's own objects on a connection to the host: a registry, wp_presentation and the outputs.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use wayland_backend::protocol::Interface;
use wayland_client::Proxy;
use wayland_client::protocol::wl_display;
use wayland_client::protocol::wl_output::{self, WlOutput};
use wayland_client::protocol::wl_registry::{self, WlRegistry};
use wayland_protocols::wp::presentation_time::client::wp_presentation::{self, WpPresentation};
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::WpPresentationFeedback;

use super::host::HostLink;
use super::interfaces::find_global;
use super::message::Argument::{Text, Word};
use super::message::Message;
use super::objects::DISPLAY_ID;
use crate::backend::{HostClock, HostTiming, Presented};
use crate::record::{Fallback, FallbackKind, Mode, truncate_name};
use crate::timing::{Period, Span};

/// The version of wl_output that gives its name.
const OUTPUT_VERSION: u32 = 4;

#[derive(Clone, Default)]
pub struct Output {
    /// Its name in the registry, which is the same on every connection.
    pub number: u32,
    pub name: String,
    pub size: (u32, u32),
    pub period: Option<Period>,
}

impl Output {
    pub fn mode(&self) -> Mode {
        let (width, height) = self.size;
        Mode { width, height, refresh: HostTiming::new(self.period).display().refresh, tick: None }
    }
}

/// The end of one of the proxy's `wp_presentation_feedback` objects.
pub struct Answer {
    pub feedback: u32,
    /// `None` if the commit was discarded.
    pub presented: Option<Presented>,
    /// The number of the output that `sync_output` named.
    pub output: Option<u32>,
}

pub struct HostGlobals {
    registry: u32,
    presentation: Option<u32>,
    pub clock: Option<HostClock>,
    /// By their numbers.
    pub outputs: BTreeMap<u32, Output>,
    /// The number and the version of each output that the proxy has yet to bind.
    unbound_outputs: Vec<(u32, u32)>,
    /// The number of the output behind each `wl_output`, the proxy's or the client's, by the host's id.
    pub output_numbers: HashMap<u32, u32>,
    /// The latest `sync_output` event: its feedback and its output.
    sync_output: Option<(u32, u32)>,
    /// The globals that the proxy does not know, and those of which it knows only an older version.
    unknown: BTreeSet<String>,
    older: BTreeSet<String>,
}

impl HostGlobals {
    pub fn new(link: &mut HostLink) -> Self {
        Self {
            registry: link.create(
                WlRegistry::interface(),
                DISPLAY_ID,
                wl_display::REQ_GET_REGISTRY_OPCODE,
                &[],
            ),
            presentation: None,
            clock: None,
            outputs: BTreeMap::new(),
            unbound_outputs: Vec::new(),
            output_numbers: HashMap::new(),
            sync_output: None,
            unknown: BTreeSet::new(),
            older: BTreeSet::new(),
        }
    }

    pub fn first_output(&self) -> Option<&Output> {
        self.outputs.values().next()
    }

    fn bind(&self, link: &mut HostLink, number: u32, interface: &'static Interface, version: u32) -> u32 {
        let arguments = [Word(number), Text(interface.name), Word(version)];
        link.create(interface, self.registry, wl_registry::REQ_BIND_OPCODE, &arguments)
    }

    /// `sync_output` and `wl_surface.enter` name only outputs that are bound, and the client may bind none. Some hosts
    /// name only the first binding of each, so this is left until the client has made its own.
    pub fn bind_outputs(&mut self, link: &mut HostLink) {
        while let Some((number, version)) = self.unbound_outputs.pop() {
            let id = self.bind(link, number, WlOutput::interface(), version.min(OUTPUT_VERSION));
            self.output_numbers.insert(id, number);
            self.outputs
                .insert(number, Output { number, name: format!("output {number}"), ..Output::default() });
        }
    }

    /// Asks for feedback on the next commit of the surface with the host's id `surface`, and returns the feedback's id.
    pub fn ask_for_feedback(&mut self, link: &mut HostLink, surface: u32) -> Option<u32> {
        self.bind_outputs(link);
        let opcode = wp_presentation::REQ_FEEDBACK_OPCODE;
        Some(link.create(WpPresentationFeedback::interface(), self.presentation?, opcode, &[Word(surface)]))
    }

    /// Takes an event of one of the proxy's own objects.
    pub fn handle_event(&mut self, event: &Message, link: &mut HostLink) -> Option<Answer> {
        let sender = event.sender();
        let output = self.output_numbers.get(&sender).and_then(|number| self.outputs.get_mut(number));
        match (event.name(), output) {
            (("wl_registry", "global"), _) => {
                self.add_global(event.word(0), &event.text(1), event.word(2), link)
            }
            (("wl_registry", "global_remove"), _) => {
                self.outputs.remove(&event.word(0));
                self.unbound_outputs.retain(|&(number, _)| number != event.word(0));
            }
            (("wp_presentation", "clock_id"), _) => self.clock = HostClock::new(event.word(0)),
            (("wl_output", "name"), Some(output)) => output.name = truncate_name(&event.text(0)).to_owned(),
            (("wl_output", "mode"), Some(output)) if event.word(0) & wl_output::Mode::Current.bits() != 0 => {
                let millihertz = event.word(3) as i32;
                output.size = (event.word(1), event.word(2));
                output.period = (millihertz >= 1_000).then(|| Period::from_hz(f64::from(millihertz) / 1e3));
            }
            (("wp_presentation_feedback", "sync_output"), _) => {
                self.sync_output = Some((sender, event.word(0)))
            }
            (("wp_presentation_feedback", ending), _) => {
                let presented = self.clock.filter(|_| ending == "presented").map(|clock| Presented {
                    time: clock.to_monotonic(event.wide(0), event.word(2)),
                    refresh: Span::from_nanos(event.word(3).into()),
                    seq: event.wide(4),
                    flags: Kind::from_bits_truncate(event.word(6)),
                });
                let output = self.sync_output.take().filter(|&(feedback, _)| feedback == sender);
                return Some(Answer {
                    feedback: sender,
                    presented,
                    output: output.and_then(|(_, id)| self.output_numbers.get(&id).copied()),
                });
            }
            _ => {}
        }
        None
    }

    fn add_global(&mut self, number: u32, interface: &str, version: u32, link: &mut HostLink) {
        match interface {
            // Version 1 reveals variable refresh, by a `refresh` of 0.
            // https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented
            "wp_presentation" => {
                self.presentation = Some(self.bind(link, number, WpPresentation::interface(), 1))
            }
            "wl_output" => self.unbound_outputs.push((number, version)),
            _ => {}
        }
        match find_global(interface) {
            None => _ = self.unknown.insert(truncate_name(interface).to_owned()),
            Some(known) if known.version < version => {
                self.older.insert(format!("{interface} ({}, not {version})", known.version));
            }
            Some(_) => {}
        }
    }

    /// Names the globals that the app is not offered as the host has them.
    pub fn fallbacks(&self) -> Vec<Fallback> {
        let kinds = [
            (
                FallbackKind::HiddenGlobals,
                "the app is not offered these globals, which flipscope does not know",
                &self.unknown,
            ),
            (FallbackKind::OlderGlobals, "the app is offered an older version of these globals", &self.older),
        ];
        let with_names = kinds.into_iter().filter(|(.., names)| !names.is_empty());
        let list = |names: &BTreeSet<String>| Vec::from_iter(names.iter().map(String::as_str)).join(", ");
        with_names.map(|(kind, text, names)| kind.because(format!("{text}: {}", list(names)))).collect()
    }
}
