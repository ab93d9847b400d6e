//! Reads `pNext` chains, and passes them on with changes but without writing to the app's input.

use std::ffi::c_void;
use std::marker::PhantomData;
use std::{iter, ptr};

use ash::prelude::VkResult;
use ash::vk::{self, StructureType, TaggedStructure};

use super::ffi::array;
use super::types::{LayerCreateInfo, PerSwapchain};

type Node = *mut vk::BaseOutStructure<'static>;

/// Room for any structure that can be in a chain we copy; the largest today has 240 bytes.
const MAX_SIZE: usize = 1024;
const SMALLEST_PAGE: usize = 4096;

/// The structures that extend a call's argument.
#[derive(Clone, Copy)]
pub struct Chain<'a>(Node, PhantomData<&'a ()>);

/// What becomes of a structure on the way down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Edit {
    Keep,
    /// Copied, so that it can be changed.
    Own,
    Remove,
}

impl Edit {
    pub fn remove_if(condition: bool) -> Self {
        if condition { Self::Remove } else { Self::Keep }
    }
}

impl<'a> Chain<'a> {
    /// # Safety
    /// `head` is null or starts a valid chain that lives for `'a`.
    pub unsafe fn new(head: *const c_void) -> Self {
        Self(head.cast_mut().cast(), PhantomData)
    }

    fn nodes(self) -> impl Iterator<Item = (StructureType, Node)> {
        let mut next = self.0;
        iter::from_fn(move || {
            let node = next;
            // SAFETY: every structure of a valid chain starts with these two fields.
            let base = unsafe { node.as_ref() }?;
            next = base.p_next;
            Some((base.s_type, node))
        })
    }

    fn node(self, wanted: StructureType) -> Option<Node> {
        self.nodes().find(|(s_type, _)| *s_type == wanted).map(|(_, node)| node)
    }

    pub fn find<T: TaggedStructure>(self) -> Option<&'a T> {
        // SAFETY: the tag says that it is a `T`.
        self.node(T::STRUCTURE_TYPE).map(|node| unsafe { &*node.cast() })
    }

    /// The loader's structure of this type for `function`, which layers do write to.
    pub fn loader_info(self, wanted: StructureType, function: u32) -> Option<*mut LayerCreateInfo> {
        let infos = self.nodes().filter(|(s_type, _)| *s_type == wanted);
        // SAFETY: the loader's two structure types both start as a `LayerCreateInfo`.
        infos
            .map(|(_, node)| node.cast::<LayerCreateInfo>())
            .find(|&info| unsafe { (*info).function } == function)
    }

    /// A chain for the next layer. Whatever follows the last change is shared with this one.
    pub fn edit(self, decide: impl Fn(StructureType) -> Edit) -> VkResult<Edited<'a>> {
        let changes = self.nodes().enumerate().filter(|(_, (s_type, _))| decide(*s_type) != Edit::Keep);
        let copied = changes.last().map_or(0, |(index, _)| index + 1);
        let mut edited = Edited {
            head: self.nodes().nth(copied).map_or(ptr::null_mut(), |(_, node)| node),
            ..Edited::empty()
        };
        for (s_type, node) in self.nodes().take(copied).filter(|(s_type, _)| decide(*s_type) != Edit::Remove)
        {
            // SAFETY: the node is a valid structure of this type.
            edited.copies.push(unsafe { copy(s_type, node) }?);
        }
        for copy in edited.copies.iter_mut().rev() {
            let node: Node = copy.as_mut_ptr().cast();
            // SAFETY: a copy is aligned, ours to write, and starts with these two fields.
            unsafe { (*node).p_next = edited.head };
            edited.head = node;
        }
        Ok(edited)
    }
}

pub struct Edited<'a> {
    head: Node,
    copies: Vec<Vec<u64>>,
    arrays: Vec<Vec<u64>>,
    original: PhantomData<&'a ()>,
}

impl Edited<'_> {
    fn empty() -> Self {
        Self { head: ptr::null_mut(), copies: Vec::new(), arrays: Vec::new(), original: PhantomData }
    }

    pub fn head(&self) -> *const c_void {
        self.head.cast()
    }

    /// Maps the elements of the owned structure of this type, dropping those that become `None`.
    ///
    /// # Safety
    /// Structures of this type start as a `PerSwapchain<T>`.
    pub unsafe fn rewrite<T: Copy>(&mut self, s_type: StructureType, map: impl Fn(usize, T) -> Option<T>) {
        let owned =
            Chain(self.head, PhantomData).nodes().take(self.copies.len()).find(|node| node.0 == s_type);
        let Some((_, node)) = owned else { return };
        // SAFETY: the caller's promise, and the structure is our own copy.
        let info = unsafe { &mut *node.cast::<PerSwapchain<T>>() };
        // SAFETY: valid usage.
        let old = unsafe { array(info.elements, info.count) };
        let mut storage = vec![0u64; size_of_val(old).div_ceil(8)];
        let elements = storage.as_mut_ptr().cast::<T>();
        let mut count = 0;
        for element in old.iter().enumerate().filter_map(|(index, &element)| map(index, element)) {
            // SAFETY: the storage is as large as the old array, and no Vulkan type needs more alignment.
            unsafe { elements.add(count as usize).write(element) };
            count += 1;
        }
        (info.count, info.elements) = (count, if old.is_empty() { ptr::null() } else { elements });
        self.arrays.push(storage);
    }
}

/// The sizes of the structures that are copied on every present.
fn known_size(s_type: StructureType) -> Option<usize> {
    match s_type {
        StructureType::PRESENT_REGIONS_KHR | StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT => {
            Some(size_of::<PerSwapchain<()>>())
        }
        StructureType::DEVICE_GROUP_PRESENT_INFO_KHR => Some(size_of::<vk::DeviceGroupPresentInfoKHR>()),
        StructureType::FRAME_BOUNDARY_EXT => Some(size_of::<vk::FrameBoundaryEXT>()),
        _ => None,
    }
}

/// # Safety
/// `node` is a valid structure of type `s_type`.
unsafe fn copy(s_type: StructureType, node: Node) -> VkResult<Vec<u64>> {
    let size = known_size(s_type);
    let mut words = vec![0u64; size.unwrap_or(MAX_SIZE).div_ceil(8)];
    match size {
        // SAFETY: both sides have this many bytes.
        Some(size) => unsafe { ptr::copy_nonoverlapping(node.cast::<u8>(), words.as_mut_ptr().cast(), size) },
        None => copy_readable(node.cast(), &mut words).ok_or(vk::Result::ERROR_OUT_OF_HOST_MEMORY)?,
    }
    Ok(words)
}

/// Copies as much from `source` as is mapped and fits.
///
/// A structure does not say how large it is, and apps use ones newer than any table of ours. So the
/// kernel does the reading, through a pipe: it reports an unmapped page where we would fault.
fn copy_readable(source: *const u8, words: &mut [u64]) -> Option<()> {
    let (reader, writer) = std::io::pipe().ok()?;
    let wanted = size_of_val(words);
    let on_first_page = wanted.min(SMALLEST_PAGE - source as usize % SMALLEST_PAGE);
    let send = |offset: usize, length: usize| {
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&writer);
        // SAFETY: the kernel checks the range. The raw call keeps an app's address sanitizer out of it.
        unsafe {
            libc::syscall(libc::SYS_write, descriptor, source.wrapping_add(offset), length)
                == length as libc::c_long
        }
    };
    send(0, on_first_page).then_some(())?;
    send(on_first_page, wanted - on_first_page);
    // SAFETY: any bytes are valid words.
    let bytes = unsafe { std::slice::from_raw_parts_mut(words.as_mut_ptr().cast::<u8>(), wanted) };
    rustix::io::read(&reader, bytes).ok().map(drop)
}

/// The structures that a query fills in, some of them hidden from the next layer until this is dropped.
pub struct Hidden<'a> {
    /// Each node, starting with the query's own structure, and its original successor.
    links: Vec<(Node, Node)>,
    hidden: Vec<(StructureType, Node)>,
    chain: PhantomData<&'a mut ()>,
}

impl<'a> Hidden<'a> {
    /// # Safety
    /// `root` is an output structure with a valid chain, all of it ours to write for `'a`.
    pub unsafe fn new<T: TaggedStructure>(root: *mut T, hide: impl Fn(StructureType) -> bool) -> Self {
        let nodes: Vec<_> = Chain(root.cast(), PhantomData).nodes().collect();
        let successors = nodes.iter().skip(1).map(|(_, node)| *node).chain([ptr::null_mut()]);
        let links = nodes.iter().map(|(_, node)| *node).zip(successors).collect();
        let (hidden, visible): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|(s_type, _)| hide(*s_type));
        visible.iter().rfold(ptr::null_mut(), |next, &(_, node)| {
            // SAFETY: the caller's promise.
            unsafe { (*node).p_next = next };
            node
        });
        Self { links, hidden, chain: PhantomData }
    }

    /// The hidden structure of this type, for us to fill in.
    pub fn raw(&mut self, wanted: StructureType) -> Option<*mut c_void> {
        self.hidden.iter().find(|(s_type, _)| *s_type == wanted).map(|(_, node)| node.cast())
    }

    pub fn get<T: TaggedStructure>(&mut self) -> Option<&mut T> {
        // SAFETY: the tag says that it is a `T`, and it is ours to write.
        self.raw(T::STRUCTURE_TYPE).map(|node| unsafe { &mut *node.cast() })
    }
}

impl Drop for Hidden<'_> {
    fn drop(&mut self) {
        for &(node, next) in &self.links {
            // SAFETY: the chain is still ours to write.
            unsafe { (*node).p_next = next };
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect};

    use super::*;

    #[test]
    fn an_unknown_structure_is_copied_from_read_only_memory_that_ends_with_it() {
        let page = 1 << 16;
        let unknown = StructureType::from_raw(1_999_999_000);
        let (ids, regions) = ([7u64], vk::PresentRegionsKHR::default());
        let mut removed = vk::PresentIdKHR::default().present_ids(&ids);
        removed.p_next = (&raw const regions).cast();
        // SAFETY: the test stays within the two pages that it maps, and the chain is valid.
        unsafe {
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let pages = mmap_anonymous(ptr::null_mut(), 2 * page, access, MapFlags::PRIVATE).unwrap();
            let last = pages.byte_add(page).cast::<PerSwapchain<u64>>().sub(1);
            let p_next = (&raw const removed).cast();
            last.write(PerSwapchain { s_type: unknown, p_next, count: 1, elements: ids.as_ptr() });
            mprotect(pages, page, MprotectFlags::READ).unwrap();
            mprotect(pages.byte_add(page), page, MprotectFlags::empty()).unwrap();

            let remove = |s_type| Edit::remove_if(s_type == StructureType::PRESENT_ID_KHR);
            let edited = Chain::new(last.cast()).edit(remove).unwrap();
            let copy = &*edited.head().cast::<PerSwapchain<u64>>();
            assert_eq!((copy.s_type, copy.count, copy.elements), (unknown, 1, ids.as_ptr()));
            assert_eq!(copy.p_next, (&raw const regions).cast());
        }
    }
}
