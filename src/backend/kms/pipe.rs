//! The real device behind the flipper: one connector, CRTC and primary plane, driven by atomic commits.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use drm_ffi::drm_crtc_get_sequence;
use rustix::ioctl::{Updater, ioctl, opcode};
use smithay::reexports::drm::control::{self, AtomicCommitFlags as Flags, Device as _, crtc, plane};

use super::card::{Card, Connector, Properties};
use super::flipper::{Device, Request};
use super::modes::Mode;
use crate::timing::{Msc, Time};

/// Left over from the last user of the display, these would tint, turn or blank our picture.
const CRTC_RESETS: [(&str, u64); 3] = [("GAMMA_LUT", 0), ("DEGAMMA_LUT", 0), ("CTM", 0)];
const PLANE_RESETS: [(&str, u64); 2] = [("rotation", 1), ("alpha", 0xffff)];
const CONNECTOR_RESETS: [(&str, u64); 3] =
    [("link-status", 0), ("HDR_OUTPUT_METADATA", 0), ("Colorspace", 0)];

/// The arrays of an atomic commit. They are kept, so that a flip allocates nothing.
#[derive(Default)]
struct Commit {
    objects: Vec<u32>,
    counts: Vec<u32>,
    ids: Vec<u32>,
    values: Vec<u64>,
}

impl Commit {
    /// A property that the object lacks is left out.
    fn set(&mut self, object: &Properties, settings: impl IntoIterator<Item = (&'static str, u64)>) {
        let before = self.ids.len();
        for (id, value) in settings.into_iter().filter_map(|(name, value)| Some((object.id(name)?, value))) {
            self.ids.push(id);
            self.values.push(value);
        }
        self.objects.push(object.object);
        self.counts.push((self.ids.len() - before) as u32);
    }

    fn send(&mut self, card: &Card, flags: Flags) -> io::Result<()> {
        let Self { objects, counts, ids, values } = self;
        let sent = restarting(|| {
            drm_ffi::mode::atomic_commit(card.fd.as_fd(), flags.bits(), objects, counts, ids, values)
        });
        [objects, counts, ids].into_iter().for_each(Vec::clear);
        values.clear();
        sent
    }
}

/// As libdrm does, tries an ioctl again after EINTR or EAGAIN.
fn restarting<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) => {}
            outcome => return outcome,
        }
    }
}

pub struct Pipe {
    card: Card,
    mode: Mode,
    connector: Properties,
    crtc: Properties,
    plane: Properties,
    commit: Commit,
}

impl Pipe {
    pub fn new(
        card: &Card,
        connector: Connector,
        (crtc, plane): (crtc::Handle, plane::Handle),
        mode: Mode,
    ) -> io::Result<Self> {
        let (crtc, plane) = (card.properties(crtc)?, card.properties(plane)?);
        Ok(Self {
            card: card.clone(),
            mode,
            connector: connector.properties,
            crtc,
            plane,
            commit: Commit::default(),
        })
    }

    pub fn takes_fences(&self) -> bool {
        self.plane.id("IN_FENCE_FD").is_some() && self.card.honours_fences()
    }

    /// Whether the mode could be set with this framebuffer.
    pub fn could_show(&mut self, framebuffer: u32) -> bool {
        self.light(framebuffer, false, Flags::TEST_ONLY).is_ok()
    }

    fn light(&mut self, framebuffer: u32, variable: bool, flags: Flags) -> io::Result<()> {
        if variable && self.crtc.id("VRR_ENABLED").is_none() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let blob = self.card.fd.create_property_blob(&self.mode.0)?.into();
        self.switch_off_the_rest()?;
        let (crtc, (width, height)) = (u64::from(self.crtc.object), self.mode.size());
        let (width, height) = (u64::from(width), u64::from(height));
        // The source is in 16.16 fixed point.
        let source = [("SRC_X", 0), ("SRC_Y", 0), ("SRC_W", width << 16), ("SRC_H", height << 16)];
        let place = [("CRTC_X", 0), ("CRTC_Y", 0), ("CRTC_W", width), ("CRTC_H", height)];
        let content = [("CRTC_ID", crtc), ("FB_ID", framebuffer.into())];
        self.commit.set(&self.connector, CONNECTOR_RESETS.into_iter().chain([("CRTC_ID", crtc)]));
        self.commit.set(
            &self.crtc,
            CRTC_RESETS.into_iter().chain([
                ("MODE_ID", blob),
                ("ACTIVE", 1),
                ("VRR_ENABLED", variable.into()),
            ]),
        );
        self.commit.set(&self.plane, PLANE_RESETS.into_iter().chain(source).chain(place).chain(content));
        let sent = self.commit.send(&self.card, flags | Flags::ALLOW_MODESET);
        // The CRTC holds its own reference.
        let _ = self.card.fd.destroy_property_blob(blob);
        sent
    }

    fn switch_off_the_rest(&mut self) -> io::Result<()> {
        let (card, resources) = (&self.card, self.card.fd.resource_handles()?);
        let connectors =
            resources.connectors().iter().filter_map(|&connector| card.properties(connector).ok());
        let crtcs = resources.crtcs().iter().filter_map(|&crtc| card.properties(crtc).ok());
        let planes = card.fd.plane_handles()?.into_iter().filter_map(|plane| card.properties(plane).ok());
        let ours = [self.connector.object, self.crtc.object, self.plane.object];
        for other in connectors.chain(crtcs).chain(planes).filter(|other| !ours.contains(&other.object)) {
            self.commit.set(&other, ["CRTC_ID", "FB_ID", "ACTIVE", "MODE_ID"].map(|name| (name, 0)));
        }
        Ok(())
    }
}

impl Device for Pipe {
    fn modeset(&mut self, framebuffer: u32, variable: bool) -> io::Result<()> {
        self.light(framebuffer, variable, Flags::empty())
    }

    fn accepts(&mut self, framebuffer: u32) -> bool {
        self.commit.set(&self.plane, [("FB_ID", framebuffer.into())]);
        self.commit.send(&self.card, Flags::TEST_ONLY).is_ok()
    }

    fn flip(&mut self, request: &Request, tear: bool) -> io::Result<()> {
        // Older kernels refuse an async flip that names damage or a fence. The buffer's implicit fence then does the waiting.
        let clip = request.damage.filter(|_| !tear && self.plane.id("FB_DAMAGE_CLIPS").is_some());
        let clip =
            clip.map(|rect| [rect.loc.x, rect.loc.y, rect.loc.x + rect.size.w, rect.loc.y + rect.size.h]);
        let blob = clip.and_then(|clip| self.card.fd.create_property_blob(&clip).ok()).map(u64::from);
        let fence =
            request.fence.as_ref().filter(|_| !tear).map(|fence| ("IN_FENCE_FD", fence.as_raw_fd() as u64));
        let settings = [("FB_ID", request.framebuffer.into())]
            .into_iter()
            .chain(fence)
            .chain(blob.map(|blob| ("FB_DAMAGE_CLIPS", blob)));
        self.commit.set(&self.plane, settings);
        let mut flags = Flags::PAGE_FLIP_EVENT;
        flags.set(Flags::PAGE_FLIP_ASYNC, tear);
        flags.set(Flags::NONBLOCK, tear || !request.blocks);
        let sent = self.commit.send(&self.card, flags);
        blob.into_iter().for_each(|blob| _ = self.card.fd.destroy_property_blob(blob));
        sent
    }

    fn completed(&mut self) -> io::Result<Option<(u32, Time)>> {
        let events = match self.card.fd.receive_events() {
            Err(error) if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) => {
                return Ok(None);
            }
            events => events?,
        };
        let ours = events.filter_map(|event| match event {
            control::Event::PageFlip(flip) if u32::from(flip.crtc) == self.crtc.object => Some(flip),
            _ => None,
        });
        Ok(ours.last().map(|flip| (flip.frame, Time::from_nanos(flip.duration.as_nanos() as u64))))
    }

    fn sequence(&mut self) -> io::Result<(Msc, Time)> {
        const GET_SEQUENCE: rustix::ioctl::Opcode = opcode::read_write::<drm_crtc_get_sequence>(b'd', 0x3b);
        let mut query = drm_crtc_get_sequence { crtc_id: self.crtc.object, ..Default::default() };
        // SAFETY: DRM_IOCTL_CRTC_GET_SEQUENCE reads and writes exactly this structure.
        restarting(|| Ok(unsafe { ioctl(&self.card.fd, Updater::<GET_SEQUENCE, _>::new(&mut query)) }?))?;
        // Cut as flip events are, so that one vblank always has one time.
        Ok((Msc(query.sequence), Time::from_nanos(query.sequence_ns as u64 / 1_000 * 1_000)))
    }
}
