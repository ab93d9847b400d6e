//! Polls one file descriptor.
//!
//! A fence is readable once it has signalled. A dmabuf's plane is readable once all writes to it have finished, and
//! writable once all reads have too.
//! <https://docs.kernel.org/driver-api/dma-buf.html#implicit-fence-poll-support>

use std::os::fd::AsFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

use super::now;
use crate::timing::{Span, Time};

/// Does not block.
pub fn is_readable(fd: impl AsFd) -> bool {
    is_ready_within(fd, PollFlags::IN, || Some(Span::ZERO))
}

/// Does not block.
pub fn is_writable(fd: impl AsFd) -> bool {
    is_ready_within(fd, PollFlags::OUT, || Some(Span::ZERO))
}

/// Whether a socket's peer has closed it. Does not block.
pub fn has_hung_up(fd: impl AsFd) -> bool {
    is_ready_within(fd, PollFlags::empty(), || Some(Span::ZERO))
}

/// Blocks until `fd` is readable or `deadline` has come.
pub fn wait_readable(fd: impl AsFd, deadline: Option<Time>) {
    is_ready_within(fd, PollFlags::IN, || Some((deadline? - now()).max(Span::ZERO)));
}

/// `time_left` is called again after a signal.
fn is_ready_within(fd: impl AsFd, events: PollFlags, time_left: impl Fn() -> Option<Span>) -> bool {
    let timeout = || Duration::from(time_left()?).try_into().ok();
    retry_on_intr(|| poll(&mut [PollFd::new(&fd, events)], timeout().as_ref())) == Ok(1)
}
