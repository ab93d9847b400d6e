//! Chooses the version of xdg_wm_base that each client is offered.
//!
//! Weston 10's `weston-presentation-shm` binds whatever version it is offered, but has no listeners for
//! `configure_bounds` (version 4) and `wm_capabilities` (version 5), so either event aborts it. The second is
//! mandatory, so that program is shown a global of its own, with an older version.
//! <https://wayland.app/protocols/xdg-shell#xdg_toplevel:event:wm_capabilities>

use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::WmCapabilities;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_wm_base::XdgWmBase;
use smithay::wayland::shell::xdg::XdgShellState;
use wayland_server::{Client, DisplayHandle, GlobalDispatch, New};

use super::dispatch::{Init, global};
use crate::compositor::Compositor;
use crate::compositor::clients::ClientState;

/// Smithay offers 6. Version 7 adds only the `constrained` states, which flipscope has no use for.
const CURRENT_VERSION: u32 = 7;
const OLD_VERSION: u32 = 3;
/// The kernel keeps the first 15 bytes of a process's name.
const PROCESS_WITH_OLD_VERSION: &str = "weston-presenta";

/// The version of a global.
struct OfferedVersion(u32);

global!(XdgWmBase: () => XdgShellState);

/// Replaces Smithay's global, which every client would see.
pub fn new_state(display: &DisplayHandle) -> XdgShellState {
    // flipscope cannot minimize a window, and has no window menu.
    let capabilities = [WmCapabilities::Maximize, WmCapabilities::Fullscreen];
    let state = XdgShellState::new_with_capabilities::<Compositor>(display, capabilities);
    display.remove_global::<Compositor>(state.global());
    for version in [CURRENT_VERSION, OLD_VERSION] {
        display.create_global::<Compositor, XdgWmBase, _>(version, OfferedVersion(version));
    }
    state
}

impl GlobalDispatch<XdgWmBase, OfferedVersion> for Compositor {
    fn can_view(client: Client, &OfferedVersion(version): &OfferedVersion) -> bool {
        let needs_old_version = ClientState::of(&client).process_name == PROCESS_WITH_OLD_VERSION;
        version == if needs_old_version { OLD_VERSION } else { CURRENT_VERSION }
    }

    fn bind(
        state: &mut Self,
        display: &DisplayHandle,
        client: &Client,
        resource: New<XdgWmBase>,
        _: &OfferedVersion,
        init: &mut Init,
    ) {
        <Self as GlobalDispatch<XdgWmBase, ()>>::bind(state, display, client, resource, &(), init);
    }
}
