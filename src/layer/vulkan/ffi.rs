//! Vulkan's calling conventions: result codes, arrays and timeouts.

use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{ptr, slice};

use ash::prelude::VkResult;
use ash::vk;

use crate::layer::link::Interrupted;
use crate::layer::logic::OutOfDate;
use crate::timing::{Span, Time};

/// Runs an entry point, keeping any panic from the app. `Err` holds every code but `VK_SUCCESS`.
pub fn entry(body: impl FnOnce() -> VkResult<()>) -> vk::Result {
    let result = catch_unwind(AssertUnwindSafe(body)).unwrap_or(Err(vk::Result::ERROR_UNKNOWN));
    result.err().unwrap_or(vk::Result::SUCCESS)
}

/// As [`entry`], for a command that returns nothing.
pub fn void_entry(body: impl FnOnce() -> VkResult<()>) {
    let _ = entry(body);
}

/// A function of the next layer, which lacks it only if the app calls what it has not enabled.
pub fn below<F>(function: Option<F>) -> VkResult<F> {
    function.ok_or(vk::Result::ERROR_EXTENSION_NOT_PRESENT)
}

pub fn is_error(result: vk::Result) -> bool {
    result.as_raw() < 0
}

impl From<Interrupted> for vk::Result {
    fn from(interrupted: Interrupted) -> Self {
        match interrupted {
            Interrupted::Timeout => Self::TIMEOUT,
            Interrupted::Lost => Self::ERROR_SURFACE_LOST_KHR,
        }
    }
}

impl From<OutOfDate> for vk::Result {
    fn from(_: OutOfDate) -> Self {
        Self::ERROR_OUT_OF_DATE_KHR
    }
}

/// An unsigned count of nanoseconds, cut off at 292 years.
pub fn span(nanos: u64) -> Span {
    Time::from_nanos(nanos) - Time::ZERO
}

/// # Safety
/// `first` is null, or points to `count` values that live for `'a`.
pub unsafe fn array<'a, T>(first: *const T, count: u32) -> &'a [T] {
    // SAFETY: the caller's promise.
    if first.is_null() { &[] } else { unsafe { slice::from_raw_parts(first, count as usize) } }
}

/// Collects everything from a command that takes a count and an array.
pub fn enumerate<T: Default + Clone>(
    mut call: impl FnMut(&mut u32, *mut T) -> vk::Result,
) -> VkResult<Vec<T>> {
    loop {
        let mut count = 0;
        call(&mut count, ptr::null_mut()).result()?;
        let mut items = vec![T::default(); count as usize];
        match call(&mut count, items.as_mut_ptr()) {
            vk::Result::INCOMPLETE => continue,
            result => result.result()?,
        }
        items.truncate(count as usize);
        return Ok(items);
    }
}

/// The app's count and array for a list that we return. Without the array it wants only the count.
pub struct Output<'a, T> {
    count: &'a mut u32,
    slots: Option<&'a mut [MaybeUninit<T>]>,
}

impl<'a, T> Output<'a, T> {
    /// # Safety
    /// `first` is null, or has room for `count` values.
    pub unsafe fn new(count: &'a mut u32, first: *mut T) -> Self {
        // SAFETY: the caller's promise.
        let slots =
            (!first.is_null()).then(|| unsafe { slice::from_raw_parts_mut(first.cast(), *count as usize) });
        Self { count, slots }
    }

    pub fn fill(self, items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>) -> VkResult<()> {
        let items = items.into_iter();
        let available = items.len();
        let written = self.slots.map_or(available, |slots| {
            slots.iter_mut().zip(items).map(|(slot, item)| slot.write(item)).count()
        });
        report_count(self.count, written, available)
    }

    /// Returns each of `items` once. Asking for the count consumes nothing.
    pub fn drain<U>(self, items: &mut VecDeque<U>, convert: impl Fn(&U) -> T) -> VkResult<()> {
        let taken = self.slots.as_ref().map_or(0, |slots| slots.len().min(items.len()));
        let result = self.fill(items.iter().map(convert));
        items.drain(..taken);
        result
    }
}

pub fn report_count(count: &mut u32, written: usize, available: usize) -> VkResult<()> {
    *count = written as u32;
    if written < available { Err(vk::Result::INCOMPLETE) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_code() {
        assert_eq!(entry(|| panic!("on purpose")), vk::Result::ERROR_UNKNOWN);
    }
}
