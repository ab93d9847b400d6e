//! wl_seat, relative-pointer and pointer-constraints: connects Smithay's handlers to the compositor.

use smithay::input::pointer::{CursorImageStatus, PointerHandle};
use smithay::input::{Seat, SeatHandler, SeatState};
use smithay::reexports::wayland_protocols::wp::pointer_constraints::zv1::server::{
    zwp_confined_pointer_v1::ZwpConfinedPointerV1, zwp_locked_pointer_v1::ZwpLockedPointerV1,
    zwp_pointer_constraints_v1::ZwpPointerConstraintsV1,
};
use smithay::reexports::wayland_protocols::wp::relative_pointer::zv1::server::{
    zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1,
    zwp_relative_pointer_v1::ZwpRelativePointerV1,
};
use smithay::utils::{Logical, Point};
use smithay::wayland::pointer_constraints::{
    PointerConstraintUserData, PointerConstraintsHandler, PointerConstraintsState,
};
use smithay::wayland::relative_pointer::{RelativePointerManagerState, RelativePointerUserData};
use smithay::wayland::seat::{
    KeyboardUserData, PointerUserData, SeatGlobalData, SeatUserData, TouchUserData,
};
use smithay::wayland::selection::data_device::set_data_device_focus;
use wayland_server::Resource;
use wayland_server::protocol::{
    wl_keyboard::WlKeyboard, wl_pointer::WlPointer, wl_seat::WlSeat, wl_surface::WlSurface, wl_touch::WlTouch,
};

use super::dispatch::{global, route};
use crate::compositor::Compositor;

global!(WlSeat: SeatGlobalData<Compositor> => SeatState<Compositor>);
global!(ZwpRelativePointerManagerV1: () => RelativePointerManagerState);
global!(ZwpPointerConstraintsV1: () => PointerConstraintsState);
route!(SeatState<Compositor> => WlSeat: SeatUserData<Compositor>, WlPointer: PointerUserData<Compositor>,
    WlKeyboard: KeyboardUserData<Compositor>, WlTouch: TouchUserData<Compositor>);
route!(RelativePointerManagerState => ZwpRelativePointerManagerV1: (), ZwpRelativePointerV1: RelativePointerUserData<Compositor>);
route!(PointerConstraintsState => ZwpPointerConstraintsV1: (), ZwpConfinedPointerV1: PointerConstraintUserData<Compositor>,
    ZwpLockedPointerV1: PointerConstraintUserData<Compositor>);

impl SeatHandler for Compositor {
    type KeyboardFocus = WlSurface;
    type PointerFocus = WlSurface;
    type TouchFocus = WlSurface;

    fn seat_state(&mut self) -> &mut SeatState<Self> {
        &mut self.protocols.seats
    }

    /// The selection is offered to the client that has the keyboard focus.
    /// <https://wayland.app/protocols/wayland#wl_data_device:event:selection>
    fn focus_changed(&mut self, seat: &Seat<Self>, focused: Option<&WlSurface>) {
        set_data_device_focus(&self.display, seat, focused.and_then(Resource::client));
    }

    fn cursor_image(&mut self, _: &Seat<Self>, image: CursorImageStatus) {
        if let CursorImageStatus::Surface(cursor) = &image {
            self.record_new_role(cursor);
        }
        self.overlays.cursor = image;
        self.cursor_changed();
    }
}

impl PointerConstraintsHandler for Compositor {
    fn new_constraint(&mut self, _: &WlSurface, _: &PointerHandle<Self>) {
        self.update_constraint();
    }

    fn cursor_position_hint(
        &mut self,
        surface: &WlSurface,
        _: &PointerHandle<Self>,
        hint: Point<f64, Logical>,
    ) {
        self.input.position_hint = self.surfaces.id_of(surface).map(|id| (id, hint));
    }
}
