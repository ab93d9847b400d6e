//! `--stacks`: copies a stalled thread's stack, and turns it into the names of functions.
//!
//! One thread makes the copies. Another, at the lowest priority, unwinds them and looks up the names, as reading a
//! program's debug information can take seconds.

mod capture;
mod names;
mod object_file;

use std::io;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

use self::capture::{CaptureError, StackCopy};
use self::names::StackNamer;
use super::Stall;
use crate::record::{Entry, Stack};
use crate::recorder::EvidenceSink;
use crate::sys::now;

/// A request is dropped while this many are waiting, as the moment that it was for would have passed.
const MAX_WAITING_REQUESTS: usize = 4;
/// Bounds the memory of the copies that await their names.
const MAX_WAITING_COPIES: usize = 256;
/// How long the end of a session waits for the last names.
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);
const LOWEST_PRIORITY: i32 = 19;

struct Request {
    stall: Stall,
    tid: u32,
    /// The thread's id in its own PID namespace.
    id: u32,
}

pub struct StackSampler {
    requests: SyncSender<Request>,
    /// Disconnects when the last stack has been recorded.
    finished: Receiver<()>,
}

impl StackSampler {
    pub fn start(sink: EvidenceSink) -> io::Result<Self> {
        let (requests, waiting_requests) = sync_channel(MAX_WAITING_REQUESTS);
        let (copies, waiting_copies) = sync_channel::<(Stack, StackCopy)>(MAX_WAITING_COPIES);
        let (is_running, finished) = sync_channel(0);
        let error_sink = sink.clone();
        thread::Builder::new().name("stack-copier".to_owned()).spawn(move || {
            copy_stacks(&waiting_requests, &copies, &error_sink);
        })?;
        thread::Builder::new().name("stack-namer".to_owned()).spawn(move || {
            let _is_running: SyncSender<()> = is_running;
            // On Linux this applies to the calling thread alone.
            let _ = rustix::process::setpriority_process(None, LOWEST_PRIORITY);
            let mut namer = StackNamer::default();
            for (stack, copy) in waiting_copies {
                let (functions, in_libraries) = namer.functions(stack.pid, &copy);
                sink.record(Entry::Stack(Stack { functions, in_libraries, ..stack }));
            }
        })?;
        Ok(Self { requests, finished })
    }

    /// Never blocks.
    pub fn request(&self, stall: &Stall, tid: u32, id: u32) {
        let _ = self.requests.try_send(Request { stall: stall.clone(), tid, id });
    }

    pub fn finish(self) {
        drop(self.requests);
        let _ = self.finished.recv_timeout(FINISH_TIMEOUT);
    }
}

fn copy_stacks(requests: &Receiver<Request>, copies: &SyncSender<(Stack, StackCopy)>, sink: &EvidenceSink) {
    let mut last_refused = None;
    for Request { stall, tid, id } in requests.iter().filter(|request| request.stall.goes_on()) {
        let stack = Stack { pid: stall.presenter.pid, thread: id, time: now(), ..Stack::default() };
        match capture::copy_stack(tid) {
            Ok(copy) => _ = copies.try_send((stack, copy)),
            Err(CaptureError::Refused(error)) if last_refused.replace(stack.pid) != Some(stack.pid) => {
                sink.record(Entry::Stack(Stack { error: Some(error.to_owned()), ..stack }));
            }
            Err(_) => {}
        }
    }
}
