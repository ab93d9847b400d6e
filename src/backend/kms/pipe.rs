//! A display pipe of one connector, its CRTC and that one's planes, driven by atomic commits. It is the real device
//! behind the flipper.
//! <https://docs.kernel.org/gpu/drm-kms.html#atomic-mode-setting>

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use memmap2::MmapMut;
use smithay::backend::allocator::Fourcc;
use smithay::reexports::drm::control::{self, AtomicCommitFlags as Flags, Device as _, crtc, plane};

use super::card::{Card, Connector, Properties};
use super::device::{FlipCommit, FlipDevice, PlaneBuffer, PlaneChanges, PlaneState, UpperPlane};
use super::framebuffer::Framebuffer;
use super::modes::DrmMode;
use super::quirks::may_use_plane;
use crate::render::{Rect, Size};
use crate::sys::now;
use crate::sys::poll::wait_readable;
use crate::timing::{Msc, Time};

/// Properties that the previous user of the display may have left set, and that would tint, rotate or blank
/// the output.
const CRTC_RESETS: [(&str, u64); 3] = [("GAMMA_LUT", 0), ("DEGAMMA_LUT", 0), ("CTM", 0)];
const PLANE_RESETS: [(&str, u64); 2] = [("rotation", 1), ("alpha", 0xffff)];
const CONNECTOR_RESETS: [(&str, u64); 3] =
    [("link-status", 0), ("HDR_OUTPUT_METADATA", 0), ("Colorspace", 0)];

/// The arrays of an atomic commit. They are reused, so that a flip allocates nothing.
#[derive(Default)]
struct AtomicCommit {
    objects: Vec<u32>,
    property_counts: Vec<u32>,
    property_ids: Vec<u32>,
    values: Vec<u64>,
}

impl AtomicCommit {
    /// Adds properties of one object, and skips those that the object does not have.
    fn set(&mut self, object: &Properties, settings: impl IntoIterator<Item = (&'static str, u64)>) {
        let before = self.property_ids.len();
        for (id, value) in settings.into_iter().filter_map(|(name, value)| Some((object.id(name)?, value))) {
            self.property_ids.push(id);
            self.values.push(value);
        }
        self.objects.push(object.object);
        self.property_counts.push((self.property_ids.len() - before) as u32);
    }

    /// Shows a whole framebuffer on a plane, without scaling.
    /// <https://docs.kernel.org/gpu/drm-kms.html#plane-composition-properties>
    fn set_plane(
        &mut self,
        plane: &Properties,
        crtc: &Properties,
        PlaneState { framebuffer, rect, hotspot }: PlaneState,
    ) {
        let [x, y, width, height, hotspot_x, hotspot_y] =
            [rect.loc.x, rect.loc.y, rect.size.w, rect.size.h, hotspot.x, hotspot.y]
                .map(|value| i64::from(value) as u64);
        // The source rectangle is in 16.16 fixed point.
        let source = [("SRC_X", 0), ("SRC_Y", 0), ("SRC_W", width << 16), ("SRC_H", height << 16)];
        let destination = [("CRTC_X", x), ("CRTC_Y", y), ("CRTC_W", width), ("CRTC_H", height)];
        let content = [
            ("CRTC_ID", crtc.object.into()),
            ("FB_ID", framebuffer.into()),
            ("HOTSPOT_X", hotspot_x),
            ("HOTSPOT_Y", hotspot_y),
        ];
        self.set(plane, PLANE_RESETS.into_iter().chain(source).chain(destination).chain(content));
    }

    fn send(&mut self, card: &Card, flags: Flags) -> io::Result<()> {
        let Self { objects, property_counts, property_ids, values } = self;
        let result = retry_interrupted(|| {
            drm_ffi::mode::atomic_commit(
                card.fd.as_fd(),
                flags.bits(),
                objects,
                property_counts,
                property_ids,
                values,
            )
        });
        [objects, property_counts, property_ids].into_iter().for_each(Vec::clear);
        values.clear();
        result
    }
}

/// Retries an ioctl after EINTR or EAGAIN, as libdrm does.
fn retry_interrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) => {}
            result => return result,
        }
    }
}

/// The cursor plane or an overlay plane.
struct PipePlane {
    kind: UpperPlane,
    properties: Properties,
    /// Each is made when it is first needed.
    buffers: [Option<MappedBuffer>; 2],
}

struct MappedBuffer {
    framebuffer: Framebuffer,
    size: Size,
    bytes: MmapMut,
    stride: usize,
}

pub struct Pipe {
    card: Card,
    mode: DrmMode,
    connector: Properties,
    crtc: Properties,
    plane: Properties,
    upper_planes: Vec<PipePlane>,
    commit: AtomicCommit,
}

impl Pipe {
    pub fn new(
        card: &Card,
        connector: Connector,
        crtc: crtc::Handle,
        plane: plane::Handle,
        mode: DrmMode,
    ) -> io::Result<Self> {
        let plane = card.properties(plane)?;
        let kinds = [UpperPlane::Overlay, UpperPlane::Cursor].into_iter();
        let upper_planes = kinds.filter(|&kind| may_use_plane(&card.driver, kind)).filter_map(|kind| {
            Some(PipePlane {
                kind,
                properties: card.find_upper_plane(kind, crtc, &plane)?,
                buffers: [None, None],
            })
        });
        let upper_planes = upper_planes.collect();
        let crtc = card.properties(crtc)?;
        Ok(Self {
            card: card.clone(),
            mode,
            connector: connector.properties,
            crtc,
            plane,
            upper_planes,
            commit: AtomicCommit::default(),
        })
    }

    /// Whether the mode could be set with this framebuffer.
    pub fn test_modeset(&mut self, framebuffer: u32) -> bool {
        self.commit_modeset(framebuffer, false, Flags::TEST_ONLY).is_ok()
    }

    fn commit_modeset(&mut self, framebuffer: u32, vrr: bool, flags: Flags) -> io::Result<()> {
        // Old kernels lack VRR_ENABLED, and `AtomicCommit::set` would skip it silently.
        // https://docs.kernel.org/gpu/drm-kms.html#variable-refresh-properties
        if vrr && self.crtc.id("VRR_ENABLED").is_none() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let blob = self.card.fd.create_property_blob(&self.mode.0)?.into();
        self.disable_other_objects()?;
        let crtc = u64::from(self.crtc.object);
        let rect = Rect::from_size(self.mode.output_size());
        self.commit.set(&self.connector, CONNECTOR_RESETS.into_iter().chain([("CRTC_ID", crtc)]));
        self.commit.set(
            &self.crtc,
            CRTC_RESETS.into_iter().chain([("MODE_ID", blob), ("ACTIVE", 1), ("VRR_ENABLED", vrr.into())]),
        );
        self.commit.set_plane(&self.plane, &self.crtc, PlaneState { framebuffer, rect, hotspot: rect.loc });
        let result = self.commit.send(&self.card, flags | Flags::ALLOW_MODESET);
        // The CRTC holds its own reference to the mode blob.
        let _ = self.card.fd.destroy_property_blob(blob);
        result
    }

    fn set_upper_planes(&mut self, changes: &PlaneChanges) {
        for plane in &self.upper_planes {
            match changes.iter().find(|(kind, _)| *kind == plane.kind) {
                Some(&(_, Some(state))) => self.commit.set_plane(&plane.properties, &self.crtc, state),
                Some((_, None)) => self.commit.set(&plane.properties, [("CRTC_ID", 0), ("FB_ID", 0)]),
                None => {}
            }
        }
    }

    fn disable_other_objects(&mut self) -> io::Result<()> {
        let card = &self.card;
        let resources = card.fd.resource_handles()?;
        let connectors =
            resources.connectors().iter().filter_map(|&connector| card.properties(connector).ok());
        let crtcs = resources.crtcs().iter().filter_map(|&crtc| card.properties(crtc).ok());
        let planes = card.fd.plane_handles()?.into_iter().filter_map(|plane| card.properties(plane).ok());
        let own = [self.connector.object, self.crtc.object, self.plane.object];
        for other in connectors.chain(crtcs).chain(planes).filter(|other| !own.contains(&other.object)) {
            self.commit.set(&other, ["CRTC_ID", "FB_ID", "ACTIVE", "MODE_ID"].map(|name| (name, 0)));
        }
        Ok(())
    }
}

impl FlipDevice for Pipe {
    fn modeset(&mut self, framebuffer: u32, vrr: bool) -> io::Result<()> {
        self.commit_modeset(framebuffer, vrr, Flags::empty())
    }

    fn test(&mut self, framebuffer: u32, planes: &PlaneChanges) -> bool {
        self.set_upper_planes(planes);
        self.commit.set(&self.plane, [("FB_ID", framebuffer.into())]);
        self.commit.send(&self.card, Flags::TEST_ONLY).is_ok()
    }

    fn flip(&mut self, request: &FlipCommit, tear: bool) -> io::Result<()> {
        // Older kernels refuse an async flip that sets damage.
        // https://docs.kernel.org/gpu/drm-uapi.html#c.DRM_MODE_PAGE_FLIP_ASYNC
        let clip = request.damage.filter(|_| !tear && self.plane.id("FB_DAMAGE_CLIPS").is_some());
        let clip =
            clip.map(|rect| [rect.loc.x, rect.loc.y, rect.loc.x + rect.size.w, rect.loc.y + rect.size.h]);
        let blob = clip.and_then(|clip| self.card.fd.create_property_blob(&clip).ok()).map(u64::from);
        let fence = request.fence.as_ref().map(|fence| ("IN_FENCE_FD", fence.as_raw_fd() as u64));
        let settings = [("FB_ID", request.framebuffer.into())]
            .into_iter()
            .chain(fence)
            .chain(blob.map(|blob| ("FB_DAMAGE_CLIPS", blob)));
        // The primary plane is named even if only the cursor moves, as some drivers would complete that at once.
        self.commit.set(&self.plane, settings);
        self.set_upper_planes(&request.planes);
        let mut flags = Flags::PAGE_FLIP_EVENT;
        flags.set(Flags::PAGE_FLIP_ASYNC, tear);
        flags.set(Flags::NONBLOCK, tear || !request.is_blocking);
        let result = self.commit.send(&self.card, flags);
        if let Some(blob) = blob {
            let _ = self.card.fd.destroy_property_blob(blob);
        }
        result
    }

    fn read_flip_event(&mut self) -> io::Result<Option<(u32, Time)>> {
        let events = match self.card.fd.receive_events() {
            Err(error) if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) => {
                return Ok(None);
            }
            events => events?,
        };
        let own = events.filter_map(|event| match event {
            control::Event::PageFlip(flip) if u32::from(flip.crtc) == self.crtc.object => Some(flip),
            _ => None,
        });
        Ok(own.last().map(|flip| (flip.frame, Time::from_nanos(flip.duration.as_nanos() as u64))))
    }

    fn query_vblank(&mut self) -> io::Result<(Msc, Time)> {
        self.card.query_vblank(self.crtc.object)
    }

    fn wait(&mut self, deadline: Time) -> Time {
        wait_readable(&self.card.fd, Some(deadline));
        now()
    }

    fn has_in_fence(&self) -> bool {
        self.plane.id("IN_FENCE_FD").is_some()
    }

    fn has_plane(&self, kind: UpperPlane) -> bool {
        self.upper_planes.iter().any(|plane| plane.kind == kind)
    }

    fn plane_buffer(&mut self, kind: UpperPlane, index: usize, picture: Size) -> Option<PlaneBuffer<'_>> {
        let limit =
            if kind == UpperPlane::Cursor { self.card.cursor_size() } else { self.mode.output_size() };
        if picture.w > limit.w || picture.h > limit.h {
            return None;
        }
        // Cursor planes take only a few sizes, of which the capabilities name one.
        let size = if kind == UpperPlane::Cursor { limit } else { picture };
        let slot = &mut self.upper_planes.iter_mut().find(|plane| plane.kind == kind)?.buffers[index];
        if slot.as_ref().is_none_or(|buffer| buffer.size != size) {
            let (framebuffer, bytes, stride) =
                Framebuffer::mapped(&self.card, (size.w as u32, size.h as u32), Fourcc::Argb8888).ok()?;
            *slot = Some(MappedBuffer { framebuffer, size, bytes, stride });
        }
        let MappedBuffer { framebuffer, bytes, stride, .. } = slot.as_mut()?;
        Some(PlaneBuffer { framebuffer: framebuffer.id, size, bytes, stride: *stride })
    }
}
