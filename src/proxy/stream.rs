//! One Wayland socket, with the bytes and descriptors that wait to be handled or sent. Nothing here blocks.
//! <https://wayland.freedesktop.org/docs/book/Protocol.html#wire-format>

use std::collections::VecDeque;
use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use rustix::cmsg_space;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use smallvec::SmallVec;

use super::message::{HEADER_SIZE, message_size};
use crate::sys::poll::has_hung_up;

/// The longest message that a header can describe, and so the least that must fit.
const RECEIVE_CAPACITY: usize = 1 << 16;
/// The most descriptors that Linux passes in one call, and the most that libwayland accepts in one.
const MAX_FDS_RECEIVED: usize = 253;
const MAX_FDS_SENT: usize = 28;
/// Beyond this much waiting for a slow peer, the other peer is left to wait as it would without the proxy.
const MAX_UNSENT_BYTES: usize = 1 << 17;
/// libwayland's own limit on descriptors that no message has claimed.
pub const MAX_WAITING_FDS: usize = 1_024;

/// The bytes that have been read from a [`Stream`].
pub struct Received {
    bytes: Box<[u8]>,
    /// The part of `bytes` that has not been taken.
    start: usize,
    end: usize,
}

impl Default for Received {
    fn default() -> Self {
        Self { bytes: vec![0; RECEIVE_CAPACITY].into(), start: 0, end: 0 }
    }
}

impl Received {
    /// Takes the next message, if all of it has arrived.
    pub fn next_message(&mut self) -> Option<&mut [u8]> {
        let waiting = &mut self.bytes[self.start..self.end];
        let size = message_size(waiting.get(..HEADER_SIZE)?);
        let message = waiting.get_mut(..size)?;
        self.start += size;
        Some(message)
    }
}

pub struct Stream {
    socket: UnixStream,
    unsent: Vec<u8>,
    unsent_fds: VecDeque<Rc<OwnedFd>>,
    /// Whether the peer will send nothing more.
    pub has_ended: bool,
}

impl Stream {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket, unsent: Vec::new(), unsent_fds: VecDeque::new(), has_ended: false }
    }

    /// Reads once, and returns the descriptors that came.
    pub fn receive(&mut self, received: &mut Received) -> SmallVec<[Rc<OwnedFd>; 4]> {
        received.bytes.copy_within(received.start..received.end, 0);
        (received.start, received.end) = (0, received.end - received.start);
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MAX_FDS_RECEIVED))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut free = [IoSliceMut::new(&mut received.bytes[received.end..])];
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        match retry_on_intr(|| recvmsg(&self.socket, &mut free, &mut control, flags)).map(|read| read.bytes) {
            Err(Errno::AGAIN) => {}
            Ok(0) | Err(_) => self.has_ended = true,
            Ok(count) => received.end += count,
        }
        let rights = control.drain().filter_map(|message| match message {
            RecvAncillaryMessage::ScmRights(fds) => Some(fds),
            _ => None,
        });
        rights.flatten().map(Rc::new).collect()
    }

    pub fn queue(&mut self, message: &[u8]) {
        self.unsent.extend_from_slice(message);
    }

    /// Descriptors are not tied to a place among the bytes. They only have to arrive in order, and no later than their
    /// message.
    pub fn queue_fds(&mut self, fds: &[Rc<OwnedFd>]) {
        self.unsent_fds.extend(fds.iter().cloned());
        self.unsent_fds.truncate(MAX_WAITING_FDS);
    }

    /// Sends as much as the peer takes. What a peer that has gone cannot take is dropped, but what it has sent can still
    /// be read, and may be a protocol error.
    pub fn flush(&mut self) {
        let mut sent = 0;
        while sent < self.unsent.len() {
            let fds: SmallVec<[_; MAX_FDS_SENT]> =
                self.unsent_fds.iter().take(MAX_FDS_SENT).map(|fd| fd.as_fd()).collect();
            let fd_count = fds.len();
            let end = if fd_count < self.unsent_fds.len() { sent + 1 } else { self.unsent.len() };
            let result = send(&self.socket, &self.unsent[sent..end], &fds);
            drop(fds);
            match result {
                Ok(count) => {
                    sent += count;
                    self.unsent_fds.drain(..fd_count);
                }
                Err(Errno::AGAIN) => break,
                Err(error) => {
                    sent = self.unsent.len();
                    self.unsent_fds.clear();
                    // After any other error the peer is still there, and would wait for ever for what was dropped.
                    if !matches!(error, Errno::PIPE | Errno::CONNRESET) {
                        let _ = self.socket.shutdown(Shutdown::Both);
                    }
                }
            }
        }
        self.unsent.drain(..sent);
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Whether no more should be queued until the peer has read some.
    pub fn is_full(&self) -> bool {
        self.unsent.len() > MAX_UNSENT_BYTES || (self.has_unsent() && !self.unsent_fds.is_empty())
    }

    /// Ends the connection as the peer of `other` has ended its own: wholly, or only for sending.
    pub fn end_like(&self, other: &Self) {
        let _ = self.socket.shutdown(if has_hung_up(other) { Shutdown::Both } else { Shutdown::Write });
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn send(socket: &UnixStream, bytes: &[u8], fds: &[BorrowedFd]) -> rustix::io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(MAX_FDS_SENT))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(fds));
    }
    let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
    retry_on_intr(|| sendmsg(socket, &[IoSlice::new(bytes)], &mut control, flags))
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;
    use crate::proxy::message::{Argument, encode};

    #[test]
    fn the_longest_messages_and_many_descriptors_pass_a_slow_reader_in_order() {
        let (near, far) = UnixStream::pair().unwrap();
        let (mut sender, mut receiver, mut received) =
            (Stream::new(near), Stream::new(far), Received::default());
        let messages: Vec<_> =
            (0..20).map(|id| encode(id, 0, &[Argument::Text(&"x".repeat(65_519))]).to_vec()).collect();
        assert_eq!(messages[0].len(), 65_532);
        for size in 0..100 {
            let file = tempfile::tempfile().unwrap();
            file.set_len(size).unwrap();
            sender.queue_fds(&[Rc::new(file.into())]);
        }
        messages.iter().for_each(|message| sender.queue(message));
        sender.flush();
        assert!(sender.is_full());

        let (mut arrived, mut sizes) = (Vec::new(), Vec::new());
        while arrived.len() < messages.len() {
            let fds = receiver.receive(&mut received);
            assert!(fds.len() <= MAX_FDS_SENT && !receiver.has_ended);
            sizes.extend(fds.iter().map(|fd| File::from(fd.try_clone().unwrap()).metadata().unwrap().len()));
            while let Some(message) = received.next_message() {
                assert_eq!(sizes.len(), 100);
                arrived.push(message.to_vec());
            }
            sender.flush();
        }
        assert!(arrived == messages && sizes.into_iter().eq(0..100));
    }
}
