//! The host's outputs: their refresh periods and scales, and which of them show the window.

use std::collections::HashMap;

use wayland_client::backend::ObjectId;
use wayland_client::protocol::wl_output::{self, WlOutput};
use wayland_client::{Proxy, WEnum};

use super::host::{Host, HostQueueHandle, HostState, on};
use crate::render::Scale;
use crate::timing::Period;

#[derive(Default)]
pub struct HostOutputs {
    periods: HashMap<ObjectId, Period>,
    scales: HashMap<ObjectId, Scale>,
    /// The outputs that show a part of the window.
    entered: Vec<ObjectId>,
    /// It stands in for them while the window is hidden.
    last_entered: Option<ObjectId>,
}

impl HostOutputs {
    pub fn bind(host: &Host) {
        host.bind_each(1..=2, || on(output_event)).for_each(drop);
    }

    /// <https://wayland.app/protocols/wayland#wl_surface:event:enter>
    pub fn enter(&mut self, output: &WlOutput) {
        self.entered.push(output.id());
        self.last_entered = Some(output.id());
    }

    pub fn leave(&mut self, output: &WlOutput) {
        self.entered.retain(|entered| *entered != output.id());
    }

    /// The refresh period of the output that the window last entered, or else of the fastest output.
    pub fn period(&self) -> Option<Period> {
        let last_entered = self.last_entered.as_ref().and_then(|output| self.periods.get(output));
        last_entered.or_else(|| self.periods.values().min()).copied()
    }

    /// The highest scale among the window's outputs, or among all outputs until it has entered one.
    pub fn scale(&self) -> Scale {
        let scale_of = |output| self.scales.get(output).copied().unwrap_or_default();
        (self.entered.iter().map(scale_of).max())
            .or_else(|| self.last_entered.as_ref().map(scale_of))
            .or_else(|| self.scales.values().max().copied())
            .unwrap_or_default()
    }
}

fn output_event(state: &mut HostState, output: &WlOutput, event: wl_output::Event, _: &HostQueueHandle) {
    let outputs = &mut state.window.outputs;
    match event {
        wl_output::Event::Mode { flags: WEnum::Value(flags), refresh: millihertz @ 1_000.., .. }
            if flags.contains(wl_output::Mode::Current) =>
        {
            outputs.periods.insert(output.id(), Period::from_hz(f64::from(millihertz) / 1e3));
        }
        wl_output::Event::Scale { factor } => {
            outputs.scales.insert(output.id(), Scale::from_integer(factor));
        }
        _ => {}
    }
}
