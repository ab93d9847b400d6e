//! wl_data_device: the clipboard, and the icon of a drag.
//!
//! Smithay ignores a selection from a client without the keyboard focus, which the protocol does not ask for. So
//! flipscope offers each selection as its own, and passes the requests for data on to the client's source.
//! <https://wayland.app/protocols/wayland#wl_data_device:request:set_selection>

use std::os::fd::{AsFd, OwnedFd};

use smithay::input::Seat;
use smithay::wayland::selection::data_device::{
    ClientDndGrabHandler, DataDeviceHandler, DataDeviceState, DataDeviceUserData, DataSourceUserData,
    ServerDndGrabHandler, clear_data_device_selection, set_data_device_selection, with_source_metadata,
};
use smithay::wayland::selection::{SelectionHandler, SelectionTarget};
use wayland_server::backend::ClientId;
use wayland_server::protocol::wl_data_device::{self, WlDataDevice};
use wayland_server::protocol::wl_data_device_manager::{self, WlDataDeviceManager};
use wayland_server::protocol::wl_data_source::{self, WlDataSource};
use wayland_server::protocol::wl_surface::WlSurface;
use wayland_server::{Client, Dispatch, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::clients::ClientState;
use crate::compositor::{Compositor, limits};

global!(WlDataDeviceManager: () => DataDeviceState);
route!(own: WlDataDeviceManager: (), WlDataDevice: DataDeviceUserData, WlDataSource: DataSourceUserData);

impl Compositor {
    /// Counts a `set_selection`, and returns whether to obey it. A client without the focus gets one, so that it
    /// cannot flood the focused client with offers.
    fn admit_selection(&self, client: &Client) -> bool {
        let focus = self.input.keyboard.current_focus();
        let count = &ClientState::of(client).usage.unfocused_selections;
        if focus.and_then(|surface| surface.client()).as_ref() == Some(client) {
            count.set(0);
            return true;
        }
        count.increment() == 1
    }

    fn set_clipboard(&mut self, source: Option<WlDataSource>) {
        let seat = &self.input.seat;
        match &source {
            Some(source) => {
                let types = with_source_metadata(source, |metadata| metadata.mime_types.clone());
                set_data_device_selection(&self.display, seat, types.unwrap_or_default(), source.clone());
            }
            None => clear_data_device_selection(&self.display, seat),
        }
        self.protocols.clipboard_source = source;
    }
}

impl RequestHandler<WlDataDeviceManager, ()> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        manager: &WlDataDeviceManager,
        request: wl_data_device_manager::Request,
        data: &(),
        init: &mut Init,
    ) {
        let is_new_device = matches!(request, wl_data_device_manager::Request::GetDataDevice { .. });
        DataDeviceState::request(self, client, manager, request, data, &self.display.clone(), init);
        if is_new_device {
            let count = ClientState::of(client).usage.data_devices.increment();
            limits::DATA_DEVICES.enforce(count, &self.display, client);
        }
    }
}

impl RequestHandler<WlDataDevice, DataDeviceUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        device: &WlDataDevice,
        request: wl_data_device::Request,
        data: &DataDeviceUserData,
        init: &mut Init,
    ) {
        if matches!(request, wl_data_device::Request::Release) {
            ClientState::of(client).usage.data_devices.decrement();
        }
        let wl_data_device::Request::SetSelection { source, .. } = request else {
            return DataDeviceState::request(
                self,
                client,
                device,
                request,
                data,
                &self.display.clone(),
                init,
            );
        };
        let may_set = self.admit_selection(client);
        if !may_set {
            return source.iter().for_each(WlDataSource::cancelled);
        }
        let replaced = self.protocols.clipboard_source.take_if(|old| Some(&*old) != source.as_ref());
        replaced.iter().for_each(WlDataSource::cancelled);
        self.set_clipboard(source);
    }
}

impl RequestHandler<WlDataSource, DataSourceUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        source: &WlDataSource,
        request: wl_data_source::Request,
        data: &DataSourceUserData,
        init: &mut Init,
    ) {
        if let wl_data_source::Request::Offer { mime_type } = &request
            && !has_room_for(source, mime_type)
        {
            return;
        }
        DataDeviceState::request(self, client, source, request, data, &self.display.clone(), init);
    }

    fn destroyed(&mut self, source: &WlDataSource, data: &DataSourceUserData, client: ClientId) {
        <DataDeviceState as Dispatch<WlDataSource, _, _>>::destroyed(self, client, source, data);
        if self.protocols.clipboard_source.as_ref() == Some(source) {
            self.set_clipboard(None);
        }
    }
}

fn has_room_for(source: &WlDataSource, mime_type: &str) -> bool {
    let has_room = with_source_metadata(source, |metadata| {
        let bytes = metadata.mime_types.iter().map(String::len).sum::<usize>() + mime_type.len();
        metadata.mime_types.len() < limits::MAX_MIME_TYPES && bytes <= limits::MAX_MIME_TYPE_BYTES
    });
    has_room.unwrap_or(false)
}

impl SelectionHandler for Compositor {
    type SelectionUserData = WlDataSource;

    fn send_selection(
        &mut self,
        _: SelectionTarget,
        mime_type: String,
        fd: OwnedFd,
        _: Seat<Self>,
        source: &WlDataSource,
    ) {
        source.send(mime_type, fd.as_fd());
    }
}

impl DataDeviceHandler for Compositor {
    fn data_device_state(&self) -> &DataDeviceState {
        &self.protocols.data_device
    }
}

impl ClientDndGrabHandler for Compositor {
    fn started(&mut self, _: Option<WlDataSource>, icon: Option<WlSurface>, _: Seat<Self>) {
        icon.iter().for_each(|icon| self.record_new_role(icon));
        self.overlays.drag_icon = icon.and_then(|icon| self.surfaces.id_of(&icon));
        self.cursor_changed();
    }

    fn dropped(&mut self, _: Option<WlSurface>, _: bool, _: Seat<Self>) {
        self.overlays.drag_icon = None;
        self.cursor_changed();
    }
}

impl ServerDndGrabHandler for Compositor {}
