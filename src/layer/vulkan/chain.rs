//! Reads `pNext` chains, and passes edited copies to the next layer without writing to the app's input.
//!
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/VkBaseOutStructure.html>

use std::ffi::c_void;
use std::marker::PhantomData;
use std::{iter, ptr};

use ash::prelude::VkResult;
use ash::vk::{self, StructureType, TaggedStructure};

use super::ffi::slice_from_raw;
use super::types::{LayerCreateInfo, PerSwapchain, PresentId2};

type Node = *mut vk::BaseOutStructure<'static>;

/// Enough for any structure in a chain that the layer copies. The largest known one has 240 bytes.
const MAX_STRUCTURE_SIZE: usize = 1024;
const MIN_PAGE_SIZE: usize = 4096;

/// The `pNext` chain of a command's argument.
#[derive(Clone, Copy)]
pub struct Chain<'a>(Node, PhantomData<&'a ()>);

/// What to do with a structure when its chain is passed to the next layer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChainEdit {
    Keep,
    /// Pass a copy, which [`EditedChain::rewrite`] can then change.
    Copy,
    Remove,
}

impl ChainEdit {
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
            // SAFETY: every structure of a valid chain starts with `sType` and `pNext`.
            let base = unsafe { node.as_ref() }?;
            next = base.p_next;
            Some((base.s_type, node))
        })
    }

    fn find_node(self, wanted: StructureType) -> Option<Node> {
        self.nodes().find(|(s_type, _)| *s_type == wanted).map(|(_, node)| node)
    }

    pub fn find<T: TaggedStructure>(self) -> Option<&'a T> {
        // SAFETY: its `sType` identifies the structure as a `T`.
        self.find_node(T::STRUCTURE_TYPE).map(|node| unsafe { &*node.cast() })
    }

    /// Finds the loader's structure of this type for `function`. It is mutable, as layers must update it:
    /// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#layer-dispatch-initialization>
    pub fn loader_info(self, wanted: StructureType, function: u32) -> Option<*mut LayerCreateInfo> {
        let infos = self.nodes().filter(|(s_type, _)| *s_type == wanted);
        // SAFETY: the loader's two structure types both start as a `LayerCreateInfo`.
        infos
            .map(|(_, node)| node.cast::<LayerCreateInfo>())
            .find(|&info| unsafe { (*info).function } == function)
    }

    /// Builds the chain for the next layer. The structures after the last edit are shared, not copied.
    pub fn edit(self, decide: impl Fn(StructureType) -> ChainEdit) -> VkResult<EditedChain<'a>> {
        let changes = self.nodes().enumerate().filter(|(_, (s_type, _))| decide(*s_type) != ChainEdit::Keep);
        let copied = changes.last().map_or(0, |(index, _)| index + 1);
        let mut edited = EditedChain {
            head: self.nodes().nth(copied).map_or(ptr::null_mut(), |(_, node)| node),
            ..EditedChain::empty()
        };
        for (s_type, node) in
            self.nodes().take(copied).filter(|(s_type, _)| decide(*s_type) != ChainEdit::Remove)
        {
            // SAFETY: the node is a valid structure of this type.
            edited.copies.push(unsafe { copy_structure(s_type, node) }?);
        }
        for copy in edited.copies.iter_mut().rev() {
            let node: Node = copy.as_mut_ptr().cast();
            // SAFETY: the copy is aligned and writable, and starts with `sType` and `pNext`.
            unsafe { (*node).p_next = edited.head };
            edited.head = node;
        }
        Ok(edited)
    }
}

/// A chain for the next layer, which owns the structures and arrays that were copied for it.
pub struct EditedChain<'a> {
    head: Node,
    /// The leading structures, stored as `u64` for alignment.
    copies: Vec<Vec<u64>>,
    /// The element arrays that [`Self::rewrite`] has replaced.
    arrays: Vec<Vec<u64>>,
    original: PhantomData<&'a ()>,
}

impl EditedChain<'_> {
    fn empty() -> Self {
        Self { head: ptr::null_mut(), copies: Vec::new(), arrays: Vec::new(), original: PhantomData }
    }

    pub fn head(&self) -> *const c_void {
        self.head.cast()
    }

    fn find_copy(&self, s_type: StructureType) -> Option<Node> {
        let mut copied_nodes = Chain(self.head, PhantomData).nodes().take(self.copies.len());
        copied_nodes.find(|(node_type, _)| *node_type == s_type).map(|(_, node)| node)
    }

    /// Gives the copied structure of type `from` the type `to`.
    ///
    /// # Safety
    /// Structures of both types have the same layout.
    pub unsafe fn change_type(&mut self, from: StructureType, to: StructureType) {
        if let Some(node) = self.find_copy(from) {
            // SAFETY: the structure is the layer's own copy.
            unsafe { (*node).s_type = to };
        }
    }

    /// Maps the elements of the copied structure of this type, and drops those that map to `None`.
    ///
    /// # Safety
    /// Structures of this type start as a `PerSwapchain<T>`.
    pub unsafe fn rewrite<T: Copy>(&mut self, s_type: StructureType, map: impl Fn(usize, T) -> Option<T>) {
        let Some(node) = self.find_copy(s_type) else { return };
        // SAFETY: the caller guarantees the layout, and the structure is the layer's own copy.
        let info = unsafe { &mut *node.cast::<PerSwapchain<T>>() };
        // SAFETY: valid usage.
        let old = unsafe { slice_from_raw(info.elements, info.count) };
        let mut storage = vec![0u64; size_of_val(old).div_ceil(8)];
        let elements = storage.as_mut_ptr().cast::<T>();
        let mut count = 0;
        for element in old.iter().enumerate().filter_map(|(index, &element)| map(index, element)) {
            // SAFETY: the storage is as large as the old array, and no Vulkan type needs more alignment.
            unsafe { elements.add(count as usize).write(element) };
            count += 1;
        }
        info.count = count;
        info.elements = if old.is_empty() { ptr::null() } else { elements };
        self.arrays.push(storage);
    }
}

/// The sizes of the structures that are copied on every present, which avoids [`copy_readable`] for them.
fn known_size(s_type: StructureType) -> Option<usize> {
    match s_type {
        StructureType::PRESENT_REGIONS_KHR
        | StructureType::SWAPCHAIN_PRESENT_FENCE_INFO_EXT
        | StructureType::PRESENT_ID_KHR
        | PresentId2::STRUCTURE_TYPE => Some(size_of::<PerSwapchain<()>>()),
        StructureType::DEVICE_GROUP_PRESENT_INFO_KHR => Some(size_of::<vk::DeviceGroupPresentInfoKHR>()),
        StructureType::FRAME_BOUNDARY_EXT => Some(size_of::<vk::FrameBoundaryEXT>()),
        _ => None,
    }
}

/// # Safety
/// `node` is a valid structure of type `s_type`.
unsafe fn copy_structure(s_type: StructureType, node: Node) -> VkResult<Vec<u64>> {
    let size = known_size(s_type);
    let mut words = vec![0u64; size.unwrap_or(MAX_STRUCTURE_SIZE).div_ceil(8)];
    match size {
        // SAFETY: both sides have this many bytes.
        Some(size) => unsafe { ptr::copy_nonoverlapping(node.cast::<u8>(), words.as_mut_ptr().cast(), size) },
        None => copy_readable(node.cast(), &mut words).ok_or(vk::Result::ERROR_OUT_OF_HOST_MEMORY)?,
    }
    Ok(words)
}

/// Copies as many bytes from `source` as are mapped and fit in `words`.
///
/// A structure does not hold its size, and apps can use structures that are newer than the layer. The
/// bytes therefore go through a pipe: `write` fails on an unmapped page where a direct read would crash.
fn copy_readable(source: *const u8, words: &mut [u64]) -> Option<()> {
    let (reader, writer) = std::io::pipe().ok()?;
    let wanted = size_of_val(words);
    let on_first_page = wanted.min(MIN_PAGE_SIZE - source as usize % MIN_PAGE_SIZE);
    let write_to_pipe = |offset: usize, length: usize| {
        let descriptor = std::os::fd::AsRawFd::as_raw_fd(&writer);
        // SAFETY: the kernel checks the range. A raw system call is not intercepted by an address sanitizer.
        unsafe {
            libc::syscall(libc::SYS_write, descriptor, source.wrapping_add(offset), length)
                == length as libc::c_long
        }
    };
    let first_page_written = write_to_pipe(0, on_first_page);
    if !first_page_written {
        return None;
    }
    // This fails if the next page is unmapped, in which case the structure ends on the first one.
    write_to_pipe(on_first_page, wanted - on_first_page);
    // SAFETY: any bytes are valid words.
    let bytes = unsafe { std::slice::from_raw_parts_mut(words.as_mut_ptr().cast::<u8>(), wanted) };
    rustix::io::read(&reader, bytes).ok().map(drop)
}

/// Unlinks the structures that the layer fills in from a query's output chain, so that the next layer
/// does not see them. Dropping this restores the chain.
pub struct HiddenOutputs<'a> {
    /// Each node and its original `pNext`, starting with the query's own structure.
    links: Vec<(Node, Node)>,
    hidden: Vec<(StructureType, Node)>,
    chain: PhantomData<&'a mut ()>,
}

impl<'a> HiddenOutputs<'a> {
    /// # Safety
    /// `root` is an output structure with a valid chain, all of which is writable for `'a`.
    pub unsafe fn new<T: TaggedStructure>(root: *mut T, hide: impl Fn(StructureType) -> bool) -> Self {
        let nodes: Vec<_> = Chain(root.cast(), PhantomData).nodes().collect();
        let successors = nodes.iter().skip(1).map(|(_, node)| *node).chain([ptr::null_mut()]);
        let links = nodes.iter().map(|(_, node)| *node).zip(successors).collect();
        let (hidden, visible): (Vec<_>, Vec<_>) = nodes.into_iter().partition(|(s_type, _)| hide(*s_type));
        let mut next = ptr::null_mut();
        for &(_, node) in visible.iter().rev() {
            // SAFETY: guaranteed by the caller.
            unsafe { (*node).p_next = next };
            next = node;
        }
        Self { links, hidden, chain: PhantomData }
    }

    /// The hidden structure of this type, for the layer to fill in.
    pub fn get_raw(&mut self, wanted: StructureType) -> Option<*mut c_void> {
        self.hidden.iter().find(|(s_type, _)| *s_type == wanted).map(|(_, node)| node.cast())
    }

    pub fn get<T: TaggedStructure>(&mut self) -> Option<&mut T> {
        // SAFETY: its `sType` identifies the structure as a `T`, and the chain is writable.
        self.get_raw(T::STRUCTURE_TYPE).map(|node| unsafe { &mut *node.cast() })
    }
}

impl Drop for HiddenOutputs<'_> {
    fn drop(&mut self) {
        for &(node, next) in &self.links {
            // SAFETY: the chain is writable for as long as `self` lives.
            unsafe { (*node).p_next = next };
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect};

    use super::*;

    #[test]
    fn an_unknown_structure_is_copied_from_the_end_of_a_read_only_mapping() {
        let page = 1 << 16;
        let unknown = StructureType::from_raw(1_999_999_000);
        let ids = [7u64];
        let regions = vk::PresentRegionsKHR::default();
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

            let remove = |s_type| ChainEdit::remove_if(s_type == StructureType::PRESENT_ID_KHR);
            let edited = Chain::new(last.cast()).edit(remove).unwrap();
            let copy = &*edited.head().cast::<PerSwapchain<u64>>();
            assert_eq!((copy.s_type, copy.count, copy.elements), (unknown, 1, ids.as_ptr()));
            assert_eq!(copy.p_next, (&raw const regions).cast());
        }
    }
}
