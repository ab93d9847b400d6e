//! Queries a DRM device for its connectors, properties and plane formats.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use drm_ffi::drm_crtc_get_sequence;
use rustix::io::retry_on_intr;
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::allocator::{Format, Fourcc, Modifier};
use smithay::backend::drm::DrmDeviceFd;
use smithay::reexports::drm::control::{
    Device as _, RawResourceHandle, ResourceHandle, connector, crtc, plane,
};
use smithay::reexports::drm::{ClientCapability, Device as _, DriverCapability};

use super::device::UpperPlane;
use super::modes::{DrmMode, edid_range};
use super::quirks;
use crate::render::Size;
use crate::scenario::values::RateRange;
use crate::timing::{Msc, Time};

const PLANE_TYPE_OVERLAY: u64 = 0;
const PLANE_TYPE_PRIMARY: u64 = 1;
const PLANE_TYPE_CURSOR: u64 = 2;

#[derive(Clone)]
pub struct Card {
    pub fd: DrmDeviceFd,
    pub path: PathBuf,
    pub driver: String,
    pub is_atomic: bool,
}

/// The id and value of each property of one KMS object, by name.
pub struct Properties {
    pub object: u32,
    by_name: HashMap<String, (u32, u64)>,
}

impl Properties {
    pub fn id(&self, name: &str) -> Option<u32> {
        self.by_name.get(name).map(|&(id, _)| id)
    }

    pub fn value(&self, name: &str) -> Option<u64> {
        self.by_name.get(name).map(|&(_, value)| value)
    }
}

pub struct Connector {
    pub name: String,
    pub info: connector::Info,
    pub properties: Properties,
    pub modes: Vec<DrmMode>,
    /// The range of refresh rates in the monitor's EDID, which may be present even without variable refresh.
    pub refresh_range: Option<RateRange>,
}

impl Connector {
    pub fn is_connected(&self) -> bool {
        self.info.state() != connector::State::Disconnected && !self.modes.is_empty()
    }

    /// Whether the connector supports variable refresh.
    /// <https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties>
    pub fn is_vrr_capable(&self) -> bool {
        self.properties.value("vrr_capable") == Some(1)
    }

    /// The CRTC that drives it, if it is enabled.
    pub fn crtc_id(&self) -> Option<u32> {
        self.properties.value("CRTC_ID").filter(|&crtc| crtc != 0).map(|crtc| crtc as u32)
    }

    /// A sort key, lowest first. It prefers a connector that is known to be connected, then one that is not a
    /// headset, then one that is enabled already.
    pub fn rank(&self) -> impl Ord + use<> {
        (
            self.info.state() != connector::State::Connected,
            self.properties.value("non-desktop") == Some(1),
            self.crtc_id().is_none(),
        )
    }
}

impl Card {
    pub fn paths() -> Vec<PathBuf> {
        crate::render::Gpu::nodes("card")
    }

    /// Opens a card directly, which is enough to query it but not to drive a display.
    pub fn open_without_seat(path: &Path) -> io::Result<Self> {
        Self::new(File::options().read(true).write(true).open(path)?.into(), path)
    }

    pub fn new(fd: OwnedFd, path: &Path) -> io::Result<Self> {
        let fd = DrmDeviceFd::new(fd.into());
        let driver = fd.get_driver()?.name().to_string_lossy().into_owned();
        let is_atomic = fd.set_client_capability(ClientCapability::Atomic, true).is_ok();
        // A virtual machine's driver hides its cursor plane from clients that would not give the hotspot.
        let _ = fd.set_client_capability(ClientCapability::CursorPlaneHotspot, true);
        Ok(Self { fd, path: path.to_owned(), driver, is_atomic })
    }

    pub fn has_capability(&self, capability: DriverCapability) -> bool {
        self.fd.get_driver_capability(capability).is_ok_and(|value| value != 0)
    }

    /// Whether the firmware showed its boot screen on this card.
    pub fn is_boot_card(path: &Path) -> bool {
        let flag =
            Path::new("/sys/class/drm").join(path.file_name().unwrap_or_default()).join("device/boot_vga");
        fs::read(flag).is_ok_and(|text| text.starts_with(b"1"))
    }

    pub fn properties(&self, object: impl ResourceHandle) -> io::Result<Properties> {
        let mut by_name = HashMap::new();
        for (&id, &value) in &self.fd.get_properties(object)? {
            by_name
                .insert(self.fd.get_property(id)?.name().to_string_lossy().into_owned(), (id.into(), value));
        }
        Ok(Properties { object: Into::<RawResourceHandle>::into(object).get(), by_name })
    }

    fn blob(&self, properties: &Properties, name: &str) -> Option<Vec<u8>> {
        self.fd.get_property_blob(properties.value(name).filter(|&id| id != 0)?).ok()
    }

    /// Lists the connectors. With `probe` the kernel reads each monitor again, which can take tens of
    /// milliseconds.
    pub fn connectors(&self, probe: bool) -> io::Result<Vec<Connector>> {
        let describe = |&handle| {
            // A connector of a DisplayPort hub can vanish between two calls.
            let info = self.fd.get_connector(handle, probe).ok()?;
            let properties = self.properties(handle).ok()?;
            let name = format!("{}-{}", info.interface().as_str(), info.interface_id());
            let modes = info
                .modes()
                .iter()
                .map(|&mode| DrmMode(mode.into()))
                .filter(|mode| mode.period().as_picos() > 0)
                .collect();
            let refresh_range = self.blob(&properties, "EDID").and_then(|edid| edid_range(&edid));
            Some(Connector { name, info, properties, modes, refresh_range })
        };
        Ok(self.fd.resource_handles()?.connectors().iter().filter_map(describe).collect())
    }

    /// A CRTC that can drive the connector, preferably its current one, and that CRTC's primary plane.
    pub fn find_crtc_and_plane(&self, connector: &Connector) -> io::Result<(crtc::Handle, plane::Handle)> {
        let resources = self.fd.resource_handles()?;
        let encoders =
            connector.info.encoders().iter().filter_map(|&encoder| self.fd.get_encoder(encoder).ok());
        let mut crtcs: Vec<_> =
            encoders.flat_map(|encoder| resources.filter_crtcs(encoder.possible_crtcs())).collect();
        crtcs.sort_by_key(|&crtc| connector.crtc_id() != Some(crtc.into()));
        let is_primary = |&plane: &plane::Handle| {
            self.properties(plane)
                .is_ok_and(|properties| properties.value("type") == Some(PLANE_TYPE_PRIMARY))
        };
        let planes: Vec<_> = self
            .fd
            .plane_handles()?
            .into_iter()
            .filter(is_primary)
            .filter_map(|plane| self.fd.get_plane(plane).ok())
            .collect();
        let with_plane = |crtc| {
            let compatible =
                planes.iter().filter(|plane| resources.filter_crtcs(plane.possible_crtcs()).contains(&crtc));
            compatible.min_by_key(|plane| plane.crtc() != Some(crtc)).map(|plane| (crtc, plane.handle()))
        };
        crtcs.into_iter().find_map(with_plane).ok_or_else(|| io::Error::other("no CRTC can drive it"))
    }

    /// A plane of `crtc` that shows ARGB8888 above `primary`.
    pub fn find_upper_plane(
        &self,
        kind: UpperPlane,
        crtc: crtc::Handle,
        primary: &Properties,
    ) -> Option<Properties> {
        let resources = self.fd.resource_handles().ok()?;
        let wanted_type = if kind == UpperPlane::Cursor { PLANE_TYPE_CURSOR } else { PLANE_TYPE_OVERLAY };
        self.fd.plane_handles().ok()?.into_iter().find_map(|plane| {
            let info = self.fd.get_plane(plane).ok()?;
            let properties = self.properties(plane).ok()?;
            // Some hardware has planes that lie below the primary one.
            let is_above = properties
                .value("zpos")
                .zip(primary.value("zpos"))
                .is_none_or(|(own, primary)| own > primary);
            let is_suitable = properties.value("type") == Some(wanted_type)
                && resources.filter_crtcs(info.possible_crtcs()).contains(&crtc)
                && info.formats().contains(&(Fourcc::Argb8888 as u32));
            (is_suitable && is_above).then_some(properties)
        })
    }

    /// The size of buffer that the cursor plane takes.
    pub fn cursor_size(&self) -> Size {
        let side = |capability| self.fd.get_driver_capability(capability).map_or(64, |side| side as i32);
        (side(DriverCapability::CursorWidth), side(DriverCapability::CursorHeight)).into()
    }

    /// Those of a plane's `formats` that an async flip can show, if that is not all of them.
    pub fn async_flip_formats(&self, plane: plane::Handle, formats: &FormatSet) -> Option<FormatSet> {
        let listed = self
            .blob(&self.properties(plane).ok()?, "IN_FORMATS_ASYNC")
            .and_then(|blob| parse_formats(&blob));
        quirks::async_flip_formats(&self.driver, formats, listed.map(FormatSet::from_iter))
    }

    /// The sequence and time of a CRTC's latest vblank. It needs no DRM master.
    pub fn query_vblank(&self, crtc_id: u32) -> io::Result<(Msc, Time)> {
        const GET_SEQUENCE: Opcode = opcode::read_write::<drm_crtc_get_sequence>(b'd', 0x3b);
        let mut query = drm_crtc_get_sequence { crtc_id, ..Default::default() };
        // SAFETY: DRM_IOCTL_CRTC_GET_SEQUENCE reads and writes exactly this structure.
        retry_on_intr(|| unsafe { ioctl(&self.fd, Updater::<GET_SEQUENCE, _>::new(&mut query)) })?;
        // The time is truncated to microseconds as in flip events, so that one vblank always has the same time.
        Ok((Msc(query.sequence), Time::from_nanos(query.sequence_ns as u64 / 1_000 * 1_000)))
    }

    /// The formats and modifiers that a plane can scan out.
    /// <https://docs.kernel.org/gpu/drm-kms.html#standard-plane-properties>
    pub fn formats(&self, plane: plane::Handle) -> io::Result<FormatSet> {
        let explicit =
            self.blob(&self.properties(plane)?, "IN_FORMATS").and_then(|blob| parse_formats(&blob));
        let info = self.fd.get_plane(plane)?;
        let codes = info.formats().iter().filter_map(|&code| Fourcc::try_from(code).ok());
        let assumed_modifiers: &[_] =
            if explicit.is_some() { &[Modifier::Invalid] } else { &[Modifier::Invalid, Modifier::Linear] };
        let implicit =
            codes.flat_map(|code| assumed_modifiers.iter().map(move |&modifier| Format { code, modifier }));
        Ok(explicit.into_iter().flatten().chain(implicit).collect())
    }
}

/// Parses a `drm_format_modifier_blob`. Each modifier has a bit mask that selects among 64 formats, starting
/// at an index into the format list.
fn parse_formats(blob: &[u8]) -> Option<Vec<Format>> {
    let read_u32 = |at: usize| Some(u32::from_ne_bytes(*blob.get(at..)?.first_chunk()?) as usize);
    let read_u64 = |at: usize| Some(u64::from_ne_bytes(*blob.get(at..)?.first_chunk()?));
    let formats_offset = read_u32(12)?;
    let modifier_count = read_u32(16)?;
    let modifiers_offset = read_u32(20)?;
    let mut formats = Vec::new();
    for at in
        (0..modifier_count).map(|index| modifiers_offset + index * size_of::<drm_ffi::drm_format_modifier>())
    {
        let mask = read_u64(at)?;
        let first_format = read_u32(at + 8)?;
        let modifier = Modifier::from(read_u64(at + 16)?);
        for bit in (0..64).filter(|bit| mask >> bit & 1 == 1) {
            formats.extend(
                Fourcc::try_from(read_u32(formats_offset + 4 * (first_format + bit))? as u32)
                    .map(|code| Format { code, modifier }),
            );
        }
    }
    Some(formats)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_modifier_gets_the_formats_of_its_mask() {
        let header =
            [1, 0, 2, 24, 2, 32, Fourcc::Xrgb8888 as u32, Fourcc::Rgb565 as u32].map(u32::to_ne_bytes);
        let modifiers =
            [0b11, 0, Modifier::Linear.into(), 0b10, 0, Modifier::I915_x_tiled.into()].map(u64::to_ne_bytes);
        let blob = [header.as_flattened(), modifiers.as_flattened()].concat();
        let pairs = |blob| {
            Some(parse_formats(blob)?.iter().map(|format| (format.code, format.modifier)).collect::<Vec<_>>())
        };
        let expected = [
            (Fourcc::Xrgb8888, Modifier::Linear),
            (Fourcc::Rgb565, Modifier::Linear),
            (Fourcc::Rgb565, Modifier::I915_x_tiled),
        ];
        assert_eq!(pairs(&blob), Some(expected.into()));
        assert_eq!(pairs(&blob[..60]), None);
    }
}
