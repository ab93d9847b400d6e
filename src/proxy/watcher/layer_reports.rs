//! Takes what the passive layer says of a surface's next frame. The rules are in `protocols/flipscope-timing-v1.xml`.

use wayland_client::WEnum;

use crate::protocol::UNKNOWN;
use crate::protocol::client::MODES;
use crate::protocol::client::flipscope_swapchain_v1 as swapchain;
use crate::proxy::message::Message;
use crate::record::{CallKind, Calls, Frame, StartSource, truncate_name};
use crate::timing::Time;

/// The protocol's limit on `add_calls` for one frame.
const MAX_CALLS: u32 = 64;

#[derive(Default)]
pub struct LayerReports {
    /// The Vulkan application's name.
    pub app: String,
    pub images: Option<u32>,
    /// The id and the handle of the newest swapchain.
    handle: Option<(u32, u64)>,
    /// The start of the next frame's record, and the number of its `add_calls`.
    next_frame: Option<(Frame, u32)>,
}

impl LayerReports {
    pub fn take_frame(&mut self) -> Option<Frame> {
        self.next_frame.take().map(|(frame, _)| frame)
    }

    /// Takes a request of the process `pid`, and returns the calls that it reports. A value that is not valid is ignored.
    pub fn request(&mut self, request: &Message, pid: u32) -> Option<Calls> {
        let time =
            |position| Some(request.wide(position)).filter(|&nanos| nanos != UNKNOWN).map(Time::from_nanos);
        let span = |position| time(position).map(|time| time - Time::ZERO);
        match (request.description.name, &mut self.next_frame) {
            ("get_swapchain", _) => {
                self.images = Some(request.word(2)).filter(|&images| images > 0);
                self.app = truncate_name(&request.text(3)).to_owned();
            }
            ("set_handle", _) => self.handle = Some((request.sender(), request.wide(0))),
            ("begin_frame", next_frame) => {
                let mode = MODES.iter().find(|(wire, _)| u32::from(*wire) == request.word(1));
                let frame = mode.map(|&(_, mode)| Frame {
                    mode,
                    present_id: Some(request.wide(2)).filter(|&id| id != 0),
                    swapchain: self
                        .handle
                        .filter(|&(id, _)| id == request.sender())
                        .map(|(_, handle)| handle),
                    ..Frame::default()
                });
                *next_frame = frame.map(|frame| (frame, 0));
            }
            ("cancel_frame", next_frame) => *next_frame = None,
            ("set_start", Some((frame, _))) => {
                frame.start_source = Some(match WEnum::from(request.word(0)).into_result().ok()? {
                    swapchain::StartSource::LatencyMarker => StartSource::LatencyMarker,
                    swapchain::StartSource::AntiLag => StartSource::AntiLag,
                    swapchain::StartSource::PresentWait => StartSource::PresentWait,
                    swapchain::StartSource::Submit => StartSource::Submit,
                });
                frame.began = time(1);
            }
            ("set_work", Some((frame, _))) => {
                frame.thread = Some(request.word(0));
                (frame.cpu_start, frame.cpu_time, frame.runqueue_time) = (time(1), span(3), span(5));
                [frame.acquire_begin, frame.acquire, frame.first_submit, frame.present] =
                    [7, 9, 11, 13].map(time);
            }
            ("add_calls", Some((_, count @ ..MAX_CALLS))) => {
                *count += 1;
                let kind = match WEnum::from(request.word(0)).into_result().ok()? {
                    swapchain::CallKind::Pipeline => CallKind::Pipeline,
                    swapchain::CallKind::Memory => CallKind::Memory,
                    swapchain::CallKind::GpuWait => CallKind::GpuWait,
                    swapchain::CallKind::Swapchain => CallKind::Swapchain,
                };
                return Some(Calls {
                    pid,
                    thread: request.word(1),
                    kind,
                    begin: time(2)?,
                    end: time(4)?,
                    busy: span(6)?,
                });
            }
            _ => {}
        }
        None
    }
}
