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
use wayland_server::protocol::wl_data_device_manager::WlDataDeviceManager;
use wayland_server::protocol::wl_data_source::{self, WlDataSource};
use wayland_server::protocol::wl_surface::WlSurface;
use wayland_server::{Client, Dispatch};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;

global!(WlDataDeviceManager: () => DataDeviceState);
route!(DataDeviceState => WlDataDeviceManager: ());
route!(own: WlDataDevice: DataDeviceUserData, WlDataSource: DataSourceUserData);

impl Compositor {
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

impl RequestHandler<WlDataDevice, DataDeviceUserData> for Compositor {
    fn request(
        &mut self,
        client: &Client,
        device: &WlDataDevice,
        request: wl_data_device::Request,
        data: &DataDeviceUserData,
        init: &mut Init,
    ) {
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
        DataDeviceState::request(self, client, source, request, data, &self.display.clone(), init);
    }

    fn destroyed(&mut self, source: &WlDataSource, data: &DataSourceUserData, client: ClientId) {
        <DataDeviceState as Dispatch<WlDataSource, _, _>>::destroyed(self, client, source, data);
        if self.protocols.clipboard_source.as_ref() == Some(source) {
            self.set_clipboard(None);
        }
    }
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
