//! Helpers for Vulkan's calling conventions: result codes, arrays and timeouts.

use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{ptr, slice};

use ash::prelude::VkResult;
use ash::vk;

use crate::layer::connection::WaitError;
use crate::layer::logic::{OutOfDate, ResultQueue};
use crate::timing::{Span, Time};

/// Runs the body of an entry point, turning a panic into an error so that it cannot unwind into the app.
/// `Err` holds every code but `VK_SUCCESS`.
pub fn entry_point(body: impl FnOnce() -> VkResult<()>) -> vk::Result {
    let result = catch_unwind(AssertUnwindSafe(body)).unwrap_or(Err(vk::Result::ERROR_UNKNOWN));
    result.err().unwrap_or(vk::Result::SUCCESS)
}

/// As [`entry_point`], for a command that returns nothing.
pub fn void_entry_point(body: impl FnOnce() -> VkResult<()>) {
    let _ = entry_point(body);
}

/// Unwraps a function of the next layer. One is missing only if the app calls what it has not enabled.
pub fn require<F>(function: Option<F>) -> VkResult<F> {
    function.ok_or(vk::Result::ERROR_EXTENSION_NOT_PRESENT)
}

/// Error codes are negative, and codes such as `VK_SUBOPTIMAL_KHR` are not errors.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkResult.html>
pub fn is_error(result: vk::Result) -> bool {
    result.as_raw() < 0
}

impl From<WaitError> for vk::Result {
    fn from(error: WaitError) -> Self {
        match error {
            WaitError::Timeout => Self::TIMEOUT,
            WaitError::ConnectionLost => Self::ERROR_SURFACE_LOST_KHR,
        }
    }
}

impl From<OutOfDate> for vk::Result {
    fn from(_: OutOfDate) -> Self {
        Self::ERROR_OUT_OF_DATE_KHR
    }
}

/// Converts unsigned nanoseconds to a span, saturating at 292 years.
pub fn span_from_nanos(nanos: u64) -> Span {
    Time::from_nanos(nanos) - Time::ZERO
}

/// # Safety
/// `first` is null, or points to `count` values that live for `'a`.
pub unsafe fn slice_from_raw<'a, T>(first: *const T, count: u32) -> &'a [T] {
    // SAFETY: guaranteed by the caller.
    if first.is_null() { &[] } else { unsafe { slice::from_raw_parts(first, count as usize) } }
}

/// Calls an enumerating command for the count and then for the items, again if the list grew in between.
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

/// The count and array arguments of an enumerating command. With a null array the app wants only the count.
pub struct OutputArray<'a, T> {
    count: &'a mut u32,
    slots: Option<&'a mut [MaybeUninit<T>]>,
}

impl<'a, T> OutputArray<'a, T> {
    /// # Safety
    /// `first` is null, or has room for `count` values.
    pub unsafe fn new(count: &'a mut u32, first: *mut T) -> Self {
        // SAFETY: guaranteed by the caller.
        let slots =
            (!first.is_null()).then(|| unsafe { slice::from_raw_parts_mut(first.cast(), *count as usize) });
        Self { count, slots }
    }

    /// Writes as many items as fit, and fails with `VK_INCOMPLETE` if some did not.
    pub fn fill(self, items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>) -> VkResult<()> {
        let items = items.into_iter();
        let available = items.len();
        self.write(items, available)
    }

    /// As [`Self::fill`], and removes the items that were written. A query for the count removes none.
    pub fn drain<U>(self, queue: &mut ResultQueue<U>, convert: impl Fn(&U) -> T) -> VkResult<()> {
        let (items, available) = queue.read(self.slots.as_ref().map(|slots| slots.len()));
        self.write(items.map(|item| convert(&item)), available)
    }

    fn write(self, items: impl Iterator<Item = T>, available: usize) -> VkResult<()> {
        let mut written = available;
        if let Some(slots) = self.slots {
            written = available.min(slots.len());
            for (slot, item) in slots.iter_mut().zip(items) {
                slot.write(item);
            }
        }
        report_count(self.count, written, available)
    }
}

/// Sets the count of an enumerating command, and fails with `VK_INCOMPLETE` if items were left out.
pub fn report_count(count: &mut u32, written: usize, available: usize) -> VkResult<()> {
    *count = written as u32;
    if written < available { Err(vk::Result::INCOMPLETE) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_code() {
        assert_eq!(entry_point(|| panic!("on purpose")), vk::Result::ERROR_UNKNOWN);
    }
}
