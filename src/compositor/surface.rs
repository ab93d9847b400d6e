//! The state that flipscope keeps for each wl_surface: pending, committed and applied.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use smithay::backend::renderer::utils::Buffer;
use smithay::reexports::wayland_protocols::wp::fractional_scale::v1::server::wp_fractional_scale_v1::WpFractionalScaleV1;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::WpPresentationFeedback;
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_surface::XdgSurface;
use smithay::wayland::compositor::RegionAttributes;
use wayland_server::backend::ObjectId;
use wayland_server::protocol::wl_buffer::WlBuffer;
use wayland_server::protocol::wl_surface::WlSurface;
use wayland_server::{Client, Resource};

use super::clients::ClientState;
use super::content_update::{ContentUpdate, LayoutState};
use super::protocols::{SwapchainFrame, Viewport};
use super::x11::Crop;
use crate::record;
use crate::render::{LogicalPoint, Point, Rect, Region, Scale, SharedPicture, SurfaceView};
use crate::scheduler::{CommitId, SurfaceId};
use crate::timing::{PresentMode, Time};
use crate::x11::WindowDescription;

/// An extension object, of which a surface may have only one of each kind.
#[derive(Clone, Copy)]
pub enum SurfaceExtension {
    CommitTimer,
    Fifo,
    TearingControl,
}

/// A subsurface's relation to its parent.
#[derive(Clone, Copy)]
pub struct SubsurfaceLink {
    pub parent: SurfaceId,
    pub synchronized: bool,
}

/// One entry in a surface's stacking order: the surface itself, or a subsurface with its position.
#[derive(Clone, Copy, PartialEq)]
pub struct StackEntry {
    pub surface: SurfaceId,
    pub offset: LogicalPoint,
}

/// A synchronized subsurface's commit, which is applied together with a later commit of its ancestor.
#[derive(Clone, Copy)]
pub struct CachedSubsurfaceCommit {
    pub surface: SurfaceId,
    pub commit_id: CommitId,
    pub not_before: Option<Time>,
}

/// The double-buffered state that the next commit takes, apart from what Smithay collects.
#[derive(Default)]
pub struct PendingState {
    pub surface_damage: Region,
    pub buffer_damage: Region,
    pub feedbacks: Vec<WpPresentationFeedback>,
    /// Smithay holds the callbacks themselves.
    pub frame_callback_count: usize,
    /// From commit-timing-v1.
    pub timestamp: Option<Time>,
    pub set_barrier: bool,
    pub wait_barrier: bool,
    /// Whether `pending_stack` has changed since the last commit.
    pub is_restacked: bool,
}

impl PendingState {
    pub fn feedback_and_callback_count(&self) -> usize {
        self.feedbacks.len() + self.frame_callback_count
    }
}

pub struct SurfaceState {
    pub id: SurfaceId,
    pub resource: WlSurface,
    pub client: Client,

    pub pending: PendingState,
    /// What a swapchain has said about the next frame. Only a commit with a buffer takes it.
    pub swapchain_frame: Option<SwapchainFrame>,
    /// Whether the tearing-control hint is `async`.
    pub may_tear: bool,
    pub viewport: Option<Viewport>,
    pub fractional_scale: Option<WpFractionalScaleV1>,
    /// Its xdg_surface, until that has been sent its first configure.
    pub unconfigured_xdg_surface: Option<XdgSurface>,
    /// Indexed by `SurfaceExtension`.
    extensions: [bool; 3],
    /// `None` unless this is a subsurface.
    pub subsurface_link: Option<SubsurfaceLink>,
    /// The surface and its subsurfaces from the bottom up, as the next commit will have them.
    pub pending_stack: Vec<StackEntry>,
    /// Commits of this surface and its descendants that no ancestor's commit has taken yet.
    pub cached_commits: Vec<CachedSubsurfaceCommit>,

    /// As of the last commit, which may not be applied yet.
    pub committed_layout: LayoutState,
    /// Committed and not yet applied, oldest first.
    pub updates: VecDeque<ContentUpdate>,
    /// How many commits had a buffer and were recorded.
    pub frame_count: u64,
    /// The image count and the app's name, as the latest swapchain gave them.
    pub swapchain_images: Option<u32>,
    pub vulkan_app: Option<String>,
    /// What the app itself asked for, where a what-if switch replaces it.
    pub app_images: Option<u32>,
    pub app_present_mode: Option<PresentMode>,
    /// How many commits had a buffer when the last empty commit came that only waited for the fifo barrier.
    pub frames_before_empty_commit: u64,
    /// The description that was last written to the recording.
    pub recorded_description: Option<record::Surface>,
    /// For one of Xwayland's surfaces or a stand-in, the X toplevel that it shows.
    pub x11_window: Option<Arc<WindowDescription>>,
    /// Only for a stand-in.
    pub crop: Option<Crop>,

    /// This and the fields below are the applied state.
    pub layout: LayoutState,
    pub stack: Vec<StackEntry>,
    pub picture: Option<SharedPicture>,
    pub input_region: Option<RegionAttributes>,
    /// Where it is on the output, in pixels, while it is mapped.
    pub origin: Option<Point>,
    pub fills_output: bool,
    /// Whether any commit has allowed tearing. It stays set, because a change makes the client allocate new buffers.
    pub has_asked_to_tear: bool,
    /// Whether the last composition showed any of it.
    pub is_visible: bool,
}

impl SurfaceState {
    /// The process that draws it.
    pub fn pid(&self) -> Option<u32> {
        ClientState::of(&self.client).pid.or_else(|| self.x11_window.as_ref()?.pid)
    }

    /// How a buffer that was committed with `view` is shown on the output.
    pub fn shown_view(&self, view: SurfaceView, scale: Scale) -> SurfaceView {
        self.crop.and_then(|crop| crop.view(view.buffer_size)).unwrap_or(view).at_scale(scale)
    }

    /// Gives access to the pending stack, and marks it as changed for the next commit.
    pub fn pending_stack_mut(&mut self) -> &mut Vec<StackEntry> {
        self.pending.is_restacked = true;
        &mut self.pending_stack
    }

    /// The surface's existing reference to `buffer`, if that is applied or queued.
    pub fn held_buffer(&self, buffer: &WlBuffer) -> Option<Buffer> {
        let applied = self.picture.as_ref().and_then(|picture| picture.borrow().buffer().cloned());
        let queued = self.updates.iter().rev().filter_map(|update| update.buffer.as_ref());
        queued.chain(&applied).find(|held| **held == *buffer).cloned()
    }

    /// The pixels of the output that it covers, while it is mapped.
    pub fn output_rect(&self) -> Option<Rect> {
        Some(Rect::new(self.origin?, self.picture.as_ref()?.borrow().view().size))
    }

    pub fn children(&self) -> impl Iterator<Item = SurfaceId> {
        self.pending_stack.iter().map(|entry| entry.surface).filter(|&child| child != self.id)
    }
}

/// All the surfaces of all clients.
#[derive(Default)]
pub struct Surfaces {
    by_id: BTreeMap<SurfaceId, Box<SurfaceState>>,
    ids: HashMap<ObjectId, SurfaceId>,
    /// Ids start at 1, so 0 names no surface.
    last_id: SurfaceId,
}

impl Surfaces {
    pub fn insert(&mut self, resource: &WlSurface, client: Client) -> SurfaceId {
        self.last_id += 1;
        let id = self.last_id;
        let stack = vec![StackEntry { surface: id, offset: LogicalPoint::default() }];
        let surface = SurfaceState {
            id,
            resource: resource.clone(),
            client,
            pending: PendingState::default(),
            swapchain_frame: None,
            may_tear: false,
            viewport: None,
            fractional_scale: None,
            unconfigured_xdg_surface: None,
            extensions: [false; 3],
            subsurface_link: None,
            pending_stack: stack.clone(),
            cached_commits: Vec::new(),
            committed_layout: LayoutState::default(),
            updates: VecDeque::new(),
            frame_count: 0,
            swapchain_images: None,
            vulkan_app: None,
            app_images: None,
            app_present_mode: None,
            frames_before_empty_commit: 0,
            recorded_description: None,
            x11_window: None,
            crop: None,
            layout: LayoutState::default(),
            stack,
            picture: None,
            input_region: None,
            origin: None,
            fills_output: false,
            has_asked_to_tear: false,
            is_visible: false,
        };
        self.ids.insert(resource.id(), id);
        self.by_id.insert(id, Box::new(surface));
        id
    }

    pub fn remove(&mut self, id: SurfaceId) -> Option<Box<SurfaceState>> {
        let surface = self.by_id.remove(&id)?;
        self.ids.remove(&surface.resource.id());
        Some(surface)
    }

    pub fn id_of(&self, resource: &WlSurface) -> Option<SurfaceId> {
        self.ids.get(&resource.id()).copied()
    }

    pub fn find_mut(&mut self, resource: &WlSurface) -> Option<&mut SurfaceState> {
        self.get_mut(self.id_of(resource)?)
    }

    pub fn get(&self, id: SurfaceId) -> Option<&SurfaceState> {
        self.by_id.get(&id).map(|surface| &**surface)
    }

    pub fn get_mut(&mut self, id: SurfaceId) -> Option<&mut SurfaceState> {
        self.by_id.get_mut(&id).map(|surface| &mut **surface)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut SurfaceState> {
        self.by_id.values_mut().map(|surface| &mut **surface)
    }

    pub fn is_visible(&self, id: SurfaceId) -> bool {
        self.get(id).is_some_and(|surface| surface.is_visible)
    }

    /// Notes that the surface has this extension object. Returns `None` if it had one already.
    pub fn add_extension(&mut self, resource: &WlSurface, extension: SurfaceExtension) -> Option<SurfaceId> {
        let surface = self.find_mut(resource)?;
        let had_one = std::mem::replace(&mut surface.extensions[extension as usize], true);
        (!had_one).then_some(surface.id)
    }

    pub fn remove_extension(&mut self, id: SurfaceId, extension: SurfaceExtension) {
        if let Some(surface) = self.get_mut(id) {
            surface.extensions[extension as usize] = false;
        }
    }

    /// The surface, then its parent, and so on up to the root.
    pub fn self_and_ancestors(&self, id: SurfaceId) -> impl Iterator<Item = &SurfaceState> {
        std::iter::successors(self.get(id), |surface| self.get(surface.subsurface_link?.parent))
    }

    /// How many levels of subsurfaces lie under it.
    pub fn subtree_depth(&self, id: SurfaceId) -> usize {
        self.get(id)
            .and_then(|surface| surface.children().map(|child| self.subtree_depth(child) + 1).max())
            .unwrap_or(0)
    }

    /// Whether its commits wait for an ancestor's, as they do if it or any ancestor is in synchronized mode. A
    /// subsurface whose parent is destroyed has nothing to wait for.
    /// <https://wayland.app/protocols/wayland#wl_subsurface>
    pub fn is_synchronized(&self, id: SurfaceId) -> bool {
        let mut links = self.self_and_ancestors(id).filter_map(|surface| surface.subsurface_link);
        links.any(|link| link.synchronized && self.get(link.parent).is_some())
    }
}

impl Index<SurfaceId> for Surfaces {
    type Output = SurfaceState;

    fn index(&self, id: SurfaceId) -> &SurfaceState {
        &self.by_id[&id]
    }
}

impl IndexMut<SurfaceId> for Surfaces {
    fn index_mut(&mut self, id: SurfaceId) -> &mut SurfaceState {
        self.get_mut(id).expect("the id was just looked up")
    }
}
