//! Gives the layer's unwind table back to the unwinder when a panic needs it.
//!
//! `build.rs` hides the table. Wine ends a thread with `pthread_exit` from a signal handler, wherever the thread is, and
//! glibc then unwinds its stack. In Rust code that aborts the process, but at a frame without a table the thread just
//! ends. <https://man7.org/linux/man-pages/man3/pthread_exit.3.html>

use std::ffi::{c_int, c_void};
use std::sync::Once;
use std::{mem, panic};

use super::ffi::slice_from_raw;

/// The type that `build.rs` gives the `PT_GNU_EH_FRAME` program header.
const HIDDEN_TYPE: u32 = 0x6466_6c70;

unsafe extern "C" {
    fn __register_frame(table: *const c_void);
}

/// The hook is this library's own, as it has its own copy of the standard library.
pub fn register_on_panic() {
    static HOOK: Once = Once::new();
    static TABLE: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            TABLE.call_once(register);
            print(info);
        }));
    });
}

fn register() {
    // SAFETY: all zeros is a valid `Dl_info`, which `dladdr` fills in for this library, and which outlives the calls.
    unsafe {
        let mut own: libc::Dl_info = mem::zeroed();
        if libc::dladdr(register as *const c_void, &mut own) != 0 {
            // The unwinder keeps the table's address, so the library must stay loaded.
            libc::dlopen(own.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE);
            libc::dl_iterate_phdr(Some(register_if_own), own.dli_fbase);
        }
    }
}

/// <https://refspecs.linuxfoundation.org/LSB_5.0.0/LSB-Core-generic/LSB-Core-generic/ehframechpt.html>
unsafe extern "C" fn register_if_own(
    object: *mut libc::dl_phdr_info,
    _: usize,
    own_base: *mut c_void,
) -> c_int {
    // SAFETY: the loader passes a valid object. `build.rs` has checked that the second word of the hidden segment is
    // the distance from that word to the table.
    unsafe {
        let object = &*object;
        let headers = slice_from_raw(object.dlpi_phdr, object.dlpi_phnum.into());
        let hidden = headers.iter().find(|header| header.p_type == HIDDEN_TYPE);
        if let Some(header) = hidden.filter(|_| object.dlpi_addr as usize == own_base.addr()) {
            let distance = own_base.byte_add(header.p_vaddr as usize).cast::<i32>().add(1);
            __register_frame(distance.byte_offset(*distance as isize).cast());
        }
    }
    0
}
