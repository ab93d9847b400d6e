//! Allocates dmabufs for a full-screen surface as an app's driver would: from the scan-out tranche of its feedback.
//! <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_dmabuf_feedback_v1:event:tranche_flags>

use std::fs::File;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use smithay::backend::allocator::dmabuf::{AsDmabuf, Dmabuf};
use smithay::backend::allocator::gbm::{GbmAllocator, GbmBufferFlags, GbmDevice};
use smithay::backend::allocator::{Allocator, Fourcc};
use smithay::backend::drm::NodeType;
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::{Connection, Dispatch, QueueHandle, delegate_noop, event_created_child};
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::{
    self as params, Flags, ZwpLinuxBufferParamsV1,
};
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_feedback_v1::{
    self as feedback, ZwpLinuxDmabufFeedbackV1,
};
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1;

use crate::backend::dmabuf_client::{ReceivedFeedback, Tranche, add_planes};
use crate::probe::client::{Client, ClientError, ClientState, Result, ShmSurface};
use crate::record::Mode;

const FORMAT: Fourcc = Fourcc::Xrgb8888;
const BUFFER_COUNT: usize = 2;

type FeedbackSlot = Arc<Mutex<ReceivedFeedback>>;
/// Set to `None` if the import fails.
type ImportSlot = Arc<OnceLock<Option<WlBuffer>>>;

/// `surface` must fill the output already. Nothing is drawn into the buffers, which the kernel has cleared.
pub fn create(client: &mut Client, surface: &ShmSurface, mode: Mode) -> Result<Vec<WlBuffer>> {
    let violation = |text: &str| ClientError::Violation(text.to_owned());
    let global: ZwpLinuxDmabufV1 = client.bind(4)?;
    let feedback = FeedbackSlot::default();
    global.get_surface_feedback(&surface.wl, &client.handle, feedback.clone());
    client.roundtrip()?;
    let tranches = std::mem::take(&mut feedback.lock().unwrap_or_else(PoisonError::into_inner).tranches);
    let tranche = tranches.iter().find(|tranche| tranche.is_for_scanout);
    let tranche = tranche.ok_or_else(|| violation("no format is suggested for scan-out"))?;
    // A GPU's driver allocates on its render node, and a software renderer on the display's own.
    let dmabufs =
        [NodeType::Render, NodeType::Primary].into_iter().find_map(|node| allocate(tranche, node, mode));
    let no_buffers = || {
        ClientError::Inconclusive(
            "you may not open the GPU, or GBM has none of the suggested formats".to_owned(),
        )
    };
    let mut import = |dmabuf: &Dmabuf| {
        let imported = ImportSlot::default();
        let params = global.create_params(&client.handle, imported.clone());
        add_planes(&params, dmabuf);
        params.create(mode.width as i32, mode.height as i32, FORMAT as u32, Flags::empty());
        client.wait_for("an answer to an import", |_| imported.get().is_some())?;
        imported
            .get()
            .cloned()
            .flatten()
            .ok_or_else(|| violation("a buffer of a suggested format cannot be imported"))
    };
    dmabufs.ok_or_else(no_buffers)?.iter().map(&mut import).collect()
}

fn allocate(tranche: &Tranche, node: NodeType, mode: Mode) -> Option<Vec<Dmabuf>> {
    let file = File::options().read(true).write(true).open(tranche.device?.dev_path_with_type(node)?).ok()?;
    let gbm = GbmDevice::new(Arc::new(file)).ok()?;
    let mut allocator = GbmAllocator::new(gbm, GbmBufferFlags::RENDERING | GbmBufferFlags::SCANOUT);
    let formats = tranche.formats.iter().filter(|format| format.code == FORMAT);
    let modifiers: Vec<_> = formats.map(|format| format.modifier).collect();
    (0..BUFFER_COUNT)
        .map(|_| allocator.create_buffer(mode.width, mode.height, FORMAT, &modifiers).ok()?.export().ok())
        .collect()
}

delegate_noop!(ClientState: ignore ZwpLinuxDmabufV1);

impl Dispatch<ZwpLinuxDmabufFeedbackV1, FeedbackSlot> for ClientState {
    fn event(
        _: &mut Self,
        _: &ZwpLinuxDmabufFeedbackV1,
        event: feedback::Event,
        slot: &FeedbackSlot,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        slot.lock().unwrap_or_else(PoisonError::into_inner).handle(event);
    }
}

impl Dispatch<ZwpLinuxBufferParamsV1, ImportSlot> for ClientState {
    event_created_child!(ClientState, ZwpLinuxBufferParamsV1, [params::EVT_CREATED_OPCODE => (WlBuffer, ())]);

    fn event(
        _: &mut Self,
        _: &ZwpLinuxBufferParamsV1,
        event: params::Event,
        slot: &ImportSlot,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let _ = slot.set(if let params::Event::Created { buffer } = event { Some(buffer) } else { None });
    }
}
