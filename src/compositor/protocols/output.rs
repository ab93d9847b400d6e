//! wl_output and xdg-output.

use smithay::output::{Mode, Output, PhysicalProperties, Subpixel};
use smithay::reexports::wayland_protocols::xdg::xdg_output::zv1::server::{
    zxdg_output_manager_v1::ZxdgOutputManagerV1, zxdg_output_v1::ZxdgOutputV1,
};
use smithay::wayland::output::{
    OutputHandler, OutputManagerState, OutputUserData, WlOutputData, XdgOutputUserData,
};
use wayland_server::DisplayHandle;
use wayland_server::protocol::wl_output::WlOutput;

use super::guard::{global, route};
use crate::backend;
use crate::compositor::Compositor;

global!(WlOutput: WlOutputData => OutputManagerState);
global!(ZxdgOutputManagerV1: () => OutputManagerState);
route!(OutputManagerState => WlOutput: OutputUserData, ZxdgOutputManagerV1: (), ZxdgOutputV1: XdgOutputUserData);

impl OutputHandler for Compositor {}

pub fn new_output(display: &DisplayHandle, output: &backend::OutputInfo) -> Output {
    let (make, model) = ("flipscope".to_owned(), output.name.clone());
    let global = Output::new(
        output.name.clone(),
        PhysicalProperties { size: (0, 0).into(), subpixel: Subpixel::Unknown, make, model },
    );
    describe_output(&global, output);
    global.create_global::<Compositor>(display);
    global
}

/// Makes the backend's mode the only one.
pub fn describe_output(global: &Output, output: &backend::OutputInfo) {
    let mode =
        Mode { size: output.size, refresh: (output.display.refresh.period.as_hz() * 1e3).round() as i32 };
    if let Some(old) = global.current_mode().filter(|&old| old != mode) {
        global.delete_mode(old);
    }
    global.set_preferred(mode);
    global.change_current_state(Some(mode), None, None, None);
}
