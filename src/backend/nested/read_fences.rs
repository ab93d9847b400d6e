//! Delays the release of a client's buffer until the host's GPU has finished reading it.
//!
//! A host may release a dmabuf as soon as it has queued its reads, and rely on their implicit fences. A client that
//! uses explicit sync does not wait for those, so its release point must not be signalled before them.
//! <https://docs.kernel.org/driver-api/dma-buf.html#implicit-fence-poll-support>

use std::os::fd::OwnedFd;

use rustix::event::epoll;
use smithay::backend::renderer::utils::Buffer;
use smithay::wayland::dmabuf::get_dmabuf;

use crate::sys::poll::is_writable;

#[derive(Default)]
pub struct ReadFences {
    /// Each buffer with a descriptor of its own, as one dmabuf may be here twice.
    waiting: Vec<(Buffer, OwnedFd)>,
}

impl ReadFences {
    /// Releases `buffer` now if its fences have signalled. Otherwise `epoll` becomes readable when they have.
    pub fn release_when_signalled(&mut self, buffer: Buffer, epoll: &OwnedFd) {
        let busy_plane =
            get_dmabuf(&buffer).ok().and_then(|dmabuf| dmabuf.handles().find(|&fd| !is_writable(fd)));
        if let Some(Ok(plane)) = busy_plane.map(|plane| plane.try_clone_to_owned())
            && epoll::add(epoll, &plane, epoll::EventData::new_u64(0), epoll::EventFlags::OUT).is_ok()
        {
            self.waiting.push((buffer, plane));
        }
    }

    pub fn release_signalled(&mut self, epoll: &OwnedFd) {
        for (_, plane) in self.waiting.extract_if(.., |(_, plane)| is_writable(plane)) {
            // Closing the descriptor would not remove it, because the dmabuf stays open.
            let _ = epoll::delete(epoll, plane);
        }
    }
}
