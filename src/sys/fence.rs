//! GPU fences as sync files: exporting one, and reading when it signalled.
//! <https://docs.kernel.org/driver-api/sync_file.html>

use std::io;
use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use super::now;
use crate::timing::Time;

const SYNC_IOC_FILE_INFO: Opcode = opcode::read_write::<SyncFileInfo>(b'>', 4);
const DMA_BUF_IOCTL_EXPORT_SYNC_FILE: Opcode = opcode::read_write::<DmaBufExportSyncFile>(b'b', 2);
const DMA_BUF_SYNC_READ: u32 = 1;
const STATUS_SIGNALLED: i32 = 1;
/// A sync file merges one fence for each GPU queue that took part, which is rarely more than two.
const MAX_FENCES: usize = 16;

#[repr(C)]
#[derive(Default)]
struct SyncFileInfo {
    name: [u8; 32],
    status: i32,
    flags: u32,
    num_fences: u32,
    pad: u32,
    sync_fence_info: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct SyncFenceInfo {
    obj_name: [u8; 32],
    driver_name: [u8; 32],
    status: i32,
    flags: u32,
    timestamp_ns: u64,
}

#[repr(C)]
struct DmaBufExportSyncFile {
    flags: u32,
    fd: i32,
}

/// The kernel's time for when the last fence of a sync file signalled. `None` if one has not, or if `fd` is not a sync
/// file.
///
/// The kernel replaces a fence that it has freed by a stub with an unrelated time, so only a time since `pending_at`,
/// when the fence was known not to have signalled, is returned.
pub fn signal_time(fd: BorrowedFd, pending_at: Time) -> Option<Time> {
    let mut fences = [SyncFenceInfo::default(); MAX_FENCES];
    let mut info = SyncFileInfo {
        num_fences: MAX_FENCES as u32,
        sync_fence_info: fences.as_mut_ptr() as u64,
        ..SyncFileInfo::default()
    };
    // SAFETY: the ioctl reads and writes this structure, and writes at most `num_fences` entries of `fences`.
    unsafe { ioctl(fd, Updater::<SYNC_IOC_FILE_INFO, _>::new(&mut info)) }.ok()?;
    let latest = fences.iter().take(info.num_fences as usize).map(|fence| fence.timestamp_ns).max()?;
    Some(Time::from_nanos(latest))
        .filter(|time| info.status == STATUS_SIGNALLED && (pending_at..=now()).contains(time))
}

/// A sync file for the writes to a dmabuf's plane that are under way. It needs Linux 6.0.
/// <https://docs.kernel.org/driver-api/dma-buf.html#c.dma_buf_export_sync_file>
pub fn export_write_fences(plane: BorrowedFd) -> io::Result<OwnedFd> {
    let mut export = DmaBufExportSyncFile { flags: DMA_BUF_SYNC_READ, fd: -1 };
    // SAFETY: the ioctl reads and writes exactly this structure.
    unsafe { ioctl(plane, Updater::<DMA_BUF_IOCTL_EXPORT_SYNC_FILE, _>::new(&mut export)) }?;
    if export.fd < 0 {
        return Err(io::ErrorKind::Unsupported.into());
    }
    // SAFETY: the ioctl has returned a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(export.fd) })
}
