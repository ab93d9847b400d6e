//! Our own record of each surface: what its client has asked for, and what is applied.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::{Index, IndexMut};

use smithay::backend::renderer::utils::Buffer;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::WpPresentationFeedback;
use smithay::wayland::compositor::RegionAttributes;
use wayland_server::backend::ObjectId;
use wayland_server::protocol::wl_buffer::WlBuffer;
use wayland_server::protocol::wl_surface::WlSurface;
use wayland_server::{Client, Resource};

use super::protocols::Described;
use super::update::{Shape, Update};
use crate::record;
use crate::render::{Point, Region, SharedPicture};
use crate::scheduler::{CommitId, SurfaceId};
use crate::timing::Time;

/// An object of which a surface may have only one.
#[derive(Clone, Copy)]
pub enum Addon {
    CommitTimer,
    Fifo,
    TearingControl,
}

/// What makes a surface a subsurface.
#[derive(Clone, Copy)]
pub struct Link {
    pub parent: SurfaceId,
    pub synchronized: bool,
}

/// A surface's own place, or a child's, in its stack.
#[derive(Clone, Copy, PartialEq)]
pub struct Placed {
    pub surface: SurfaceId,
    pub offset: Point,
}

/// A synchronized subsurface's commit, which is applied with a commit of its ancestor.
#[derive(Clone, Copy)]
pub struct CachedSubsurfaceCommit {
    pub surface: SurfaceId,
    pub commit_id: CommitId,
    pub not_before: Option<Time>,
}

/// What the next commit takes, besides the state that Smithay collects.
#[derive(Default)]
pub struct Pending {
    pub damage: Region,
    pub feedbacks: Vec<WpPresentationFeedback>,
    pub callbacks: usize,
    pub timestamp: Option<Time>,
    pub set_barrier: bool,
    pub wait_barrier: bool,
    pub restacked: bool,
}

impl Pending {
    pub fn replies(&self) -> usize {
        self.feedbacks.len() + self.callbacks
    }
}

pub struct Surface {
    pub id: SurfaceId,
    pub resource: WlSurface,
    pub client: Client,

    pub pending: Pending,
    /// Waits for a commit with a buffer.
    pub described: Option<Described>,
    pub may_tear: bool,
    addons: [bool; 3],
    pub link: Option<Link>,
    /// From the bottom up, as the next commit will have it.
    pub next_stack: Vec<Placed>,
    /// Its own and its descendants' commits that no ancestor's commit has taken yet.
    pub cached: Vec<CachedSubsurfaceCommit>,

    /// As of the last commit.
    pub committed: Shape,
    /// Committed and not yet applied.
    pub updates: VecDeque<Update>,
    pub frames: u64,
    pub images: Option<u32>,
    pub vulkan_app: Option<String>,
    /// How the recording last described it.
    pub recorded: Option<record::Surface>,

    /// As applied.
    pub shape: Shape,
    pub stack: Vec<Placed>,
    pub picture: Option<SharedPicture>,
    pub input_region: Option<RegionAttributes>,
    /// Where it is on the output, while it is mapped.
    pub origin: Option<Point>,
    pub fills_output: bool,
    /// Whether the last composition showed any of it.
    pub is_seen: bool,
}

impl Surface {
    /// The stack, to be changed with the next commit.
    pub fn restack(&mut self) -> &mut Vec<Placed> {
        self.pending.restacked = true;
        &mut self.next_stack
    }

    /// Its own reference to `buffer`, if that is applied or queued.
    pub fn holding(&self, buffer: &WlBuffer) -> Option<Buffer> {
        let applied = self.picture.as_ref().and_then(|picture| picture.borrow().buffer().cloned());
        let queued = self.updates.iter().rev().filter_map(|update| update.buffer.as_ref());
        queued.chain(&applied).find(|held| **held == *buffer).cloned()
    }

    pub fn children(&self) -> impl Iterator<Item = SurfaceId> {
        self.next_stack.iter().map(|placed| placed.surface).filter(|&child| child != self.id)
    }
}

#[derive(Default)]
pub struct Surfaces {
    by_id: BTreeMap<SurfaceId, Box<Surface>>,
    ids: HashMap<ObjectId, SurfaceId>,
    /// Ids start at 1, so 0 names no surface.
    last_id: SurfaceId,
}

impl Surfaces {
    pub fn insert(&mut self, resource: &WlSurface, client: Client) {
        self.last_id += 1;
        let id = self.last_id;
        let stack = vec![Placed { surface: id, offset: Point::default() }];
        let surface = Surface {
            id,
            resource: resource.clone(),
            client,
            pending: Pending::default(),
            described: None,
            may_tear: false,
            addons: [false; 3],
            link: None,
            next_stack: stack.clone(),
            cached: Vec::new(),
            committed: Shape::default(),
            updates: VecDeque::new(),
            frames: 0,
            images: None,
            vulkan_app: None,
            recorded: None,
            shape: Shape::default(),
            stack,
            picture: None,
            input_region: None,
            origin: None,
            fills_output: false,
            is_seen: false,
        };
        self.ids.insert(resource.id(), id);
        self.by_id.insert(id, Box::new(surface));
    }

    pub fn remove(&mut self, id: SurfaceId) -> Option<Box<Surface>> {
        self.by_id.remove(&id).inspect(|surface| _ = self.ids.remove(&surface.resource.id()))
    }

    pub fn id_of(&self, resource: &WlSurface) -> Option<SurfaceId> {
        self.ids.get(&resource.id()).copied()
    }

    pub fn find_mut(&mut self, resource: &WlSurface) -> Option<&mut Surface> {
        self.get_mut(self.id_of(resource)?)
    }

    pub fn get(&self, id: SurfaceId) -> Option<&Surface> {
        self.by_id.get(&id).map(|surface| &**surface)
    }

    pub fn get_mut(&mut self, id: SurfaceId) -> Option<&mut Surface> {
        self.by_id.get_mut(&id).map(|surface| &mut **surface)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Surface> {
        self.by_id.values_mut().map(|surface| &mut **surface)
    }

    pub fn is_seen(&self, id: SurfaceId) -> bool {
        self.get(id).is_some_and(|surface| surface.is_seen)
    }

    /// Gives the surface an addon, unless it has one already.
    pub fn attach(&mut self, resource: &WlSurface, addon: Addon) -> Option<SurfaceId> {
        let surface = self.find_mut(resource)?;
        (!std::mem::replace(&mut surface.addons[addon as usize], true)).then_some(surface.id)
    }

    pub fn detach(&mut self, id: SurfaceId, addon: Addon) {
        if let Some(surface) = self.get_mut(id) {
            surface.addons[addon as usize] = false;
        }
    }

    /// The surface and its ancestors.
    pub fn lineage(&self, id: SurfaceId) -> impl Iterator<Item = &Surface> {
        std::iter::successors(self.get(id), |surface| self.get(surface.link?.parent))
    }

    /// How many levels of subsurfaces lie under it.
    pub fn height(&self, id: SurfaceId) -> usize {
        self.get(id)
            .and_then(|surface| surface.children().map(|child| self.height(child) + 1).max())
            .unwrap_or(0)
    }

    /// Whether its commits wait for an ancestor's. One whose parent is gone has nothing to wait for.
    pub fn is_synchronized(&self, id: SurfaceId) -> bool {
        let links = self.lineage(id).filter_map(|surface| surface.link);
        links.into_iter().any(|link| link.synchronized && self.get(link.parent).is_some())
    }
}

impl Index<SurfaceId> for Surfaces {
    type Output = Surface;

    fn index(&self, id: SurfaceId) -> &Surface {
        &self.by_id[&id]
    }
}

impl IndexMut<SurfaceId> for Surfaces {
    fn index_mut(&mut self, id: SurfaceId) -> &mut Surface {
        self.get_mut(id).expect("the id was just looked up")
    }
}
