//! wl_output and xdg-output: describes the only output to clients.

use smithay::output::{Mode, Output, PhysicalProperties, Scale, Subpixel};
use smithay::reexports::wayland_protocols::xdg::xdg_output::zv1::server::{
    zxdg_output_manager_v1::ZxdgOutputManagerV1, zxdg_output_v1::ZxdgOutputV1,
};
use smithay::wayland::output::{
    OutputHandler, OutputManagerState, OutputUserData, WlOutputData, XdgOutputUserData,
};
use wayland_server::DisplayHandle;
use wayland_server::protocol::wl_output::WlOutput;

use super::dispatch::{global, route};
use crate::backend;
use crate::compositor::Compositor;

global!(WlOutput: WlOutputData => OutputManagerState);
global!(ZxdgOutputManagerV1: () => OutputManagerState);
route!(OutputManagerState => WlOutput: OutputUserData, ZxdgOutputManagerV1: (), ZxdgOutputV1: XdgOutputUserData);

impl OutputHandler for Compositor {}

pub fn new_output(display: &DisplayHandle, output: &backend::OutputInfo) -> Output {
    let make = "flipscope".to_owned();
    let model = output.name.clone();
    let wl_output = Output::new(
        output.name.clone(),
        PhysicalProperties { size: (0, 0).into(), subpixel: Subpixel::Unknown, make, model },
    );
    advertise_mode(&wl_output, output);
    wl_output.create_global::<Compositor>(display);
    wl_output
}

/// Advertises the backend's scale, and its current mode as the only one. The refresh rate is in mHz.
/// <https://wayland.app/protocols/wayland#wl_output:event:mode>
pub fn advertise_mode(wl_output: &Output, output: &backend::OutputInfo) {
    let mode =
        Mode { size: output.size, refresh: (output.display.refresh.period.as_hz() * 1e3).round() as i32 };
    if let Some(old) = wl_output.current_mode().filter(|&old| old != mode) {
        wl_output.delete_mode(old);
    }
    wl_output.set_preferred(mode);
    let scale =
        Scale::Custom { advertised_integer: output.scale.rounded_up(), fractional: output.scale.as_f64() };
    let is_rescaled = wl_output.current_scale().fractional_scale() != scale.fractional_scale();
    wl_output.change_current_state(Some(mode), None, is_rescaled.then_some(scale), None);
}
