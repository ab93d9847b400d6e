//! Frame generation: the game renders off screen, and a pacing thread presents a blended frame between each
//! two real ones.
//!
//! A third thread records when each frame finishes on the GPU, because the pacing thread may be asleep at
//! that moment. The channels are bounded and the images are reused, so no frame allocates.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use anyhow::Result;
use ash::vk;

use super::commands::{self, COLOUR_LAYER, CommandBatch, CommandRecorder, Image};
use super::game::Game;
use super::gpu::{Gpu, QueueRole};
use super::painter::Painter;
use super::swapchain::Swapchain;
use crate::pacer::{FrameSpacer, Pacer};
use crate::sys;
use crate::timing::{Span, Time};

/// A frame that the game rendered, as it is passed to the pacing thread.
#[derive(Clone, Copy)]
struct RealFrame {
    scene: Image,
    fence: vk::Fence,
    /// When the frame polled input, which is also its animation time.
    input: Time,
    /// How long the game waited for a free image.
    stall_time: Span,
}

pub fn run(gpu: &Gpu, game: Game, swapchain: Swapchain, painter: Painter) -> Result<()> {
    let count = game.setup.max_real_frames();
    let (free_tx, free_rx) = sync_channel(count);
    let (submitted_tx, submitted_rx) = sync_channel::<RealFrame>(count);
    let (finished_tx, finished_rx) = sync_channel(count);
    for _ in 0..count {
        free_tx.send(gpu.create_image(swapchain.format, swapchain.size)?)?;
    }
    let pacer = game.setup.pacer(swapchain.timing.refresh().unwrap_or_default().0);
    let blender = Blender::new(gpu, swapchain.format, swapchain.size)?;
    let presenter = Presenter { swapchain, painter, pacer, batch: CommandBatch::new(gpu)? };

    // The channels form a ring, and each thread ends when the thread before it drops its sender.
    std::thread::scope(|scope| {
        let fence_thread = scope.spawn(move || {
            for real in submitted_rx {
                commands::wait_for_fence(gpu, real.fence)?;
                let sent = finished_tx.send((real, sys::now()));
                if sent.is_err() {
                    break;
                }
            }
            Ok(())
        });
        let pacing_thread = scope.spawn(move || presenter.run(&blender, &finished_rx, &free_tx));
        let game_result = game_loop(game, painter, &free_rx, submitted_tx);
        let results = [pacing_thread, fence_thread]
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        results.into_iter().chain([game_result]).collect()
    })
}

fn game_loop(
    mut game: Game,
    painter: Painter,
    free_rx: &Receiver<Image>,
    submitted_tx: SyncSender<RealFrame>,
) -> Result<()> {
    loop {
        let is_over = game.is_over(2);
        let is_open = game.dispatch_window()?;
        if is_over || !is_open {
            break;
        }
        game.wait_for_slot()?;
        let wait_start = sys::now();
        let Ok(scene) = free_rx.recv() else { break };
        let input = sys::now();
        let (_, fence) = game.render(None, |recorder| painter.draw_scene(recorder, scene, input, false))?;
        let sent = submitted_tx.send(RealFrame { scene, fence, input, stall_time: input - wait_start });
        if sent.is_err() {
            break;
        }
    }
    Ok(())
}

/// Averages two frames without a shader: their rows are interleaved, and a linear blit halves the height.
struct Blender {
    interleaved: Image,
    /// The copy regions for the even rows, and those for the odd rows.
    row_copies: [Vec<vk::ImageCopy>; 2],
}

impl Blender {
    fn new(gpu: &Gpu, format: vk::Format, size: vk::Extent2D) -> Result<Self> {
        let row = |y, parity| vk::ImageCopy {
            src_subresource: COLOUR_LAYER,
            src_offset: vk::Offset3D { x: 0, y, z: 0 },
            dst_subresource: COLOUR_LAYER,
            dst_offset: vk::Offset3D { x: 0, y: 2 * y + parity, z: 0 },
            extent: vk::Extent3D { width: size.width, height: 1, depth: 1 },
        };
        let row_copies = [0, 1].map(|parity| (0..size.height as i32).map(|y| row(y, parity)).collect());
        Ok(Self {
            interleaved: gpu.create_image(format, vk::Extent2D { height: size.height * 2, ..size })?,
            row_copies,
        })
    }

    /// Stores real frame number `index`, replacing the older of the two stored frames.
    fn store(&self, recorder: &CommandRecorder, scene: Image, index: usize) {
        if index == 0 {
            recorder.discard(self.interleaved);
        }
        recorder.copy(scene, self.interleaved, &self.row_copies[index % 2]);
    }
}

struct Presenter<'a> {
    swapchain: Swapchain<'a>,
    painter: Painter,
    pacer: Pacer,
    batch: CommandBatch<'a>,
}

/// A real or generated frame, and when to present it.
struct ScheduledFrame {
    present_at: Time,
    input: Time,
    animation: Time,
    generated: bool,
}

impl Presenter<'_> {
    fn run(
        mut self,
        blender: &Blender,
        finished_rx: &Receiver<(RealFrame, Time)>,
        free_tx: &SyncSender<Image>,
    ) -> Result<()> {
        let mut spacer = FrameSpacer::default();
        let mut last_input = Time::ZERO;
        for (index, (RealFrame { scene, input, stall_time, .. }, ready)) in finished_rx.iter().enumerate() {
            let spacing = spacer.schedule(ready, stall_time);
            self.batch.submit(QueueRole::Pacing, None, |recorder| blender.store(recorder, scene, index))?;
            let mut lateness = Span::ZERO;
            if let Some(present_at) = spacing.generated {
                let animation = last_input + (input - last_input) / 2;
                let generated = ScheduledFrame { present_at, input, animation, generated: true };
                let presented_at = self.draw_and_present(blender.interleaved, generated)?;
                lateness = presented_at - present_at;
            }
            let present_at = spacing.real + lateness;
            let real = ScheduledFrame { present_at, input, animation: input, generated: false };
            self.draw_and_present(scene, real)?;
            last_input = input;
            // The game may have ended already.
            let _ = free_tx.send(scene);
        }
        self.swapchain.timing.wait_for_last_present();
        Ok(())
    }

    /// Draws `source` and the badge, and presents at `frame.present_at` or as soon after as possible. Returns
    /// the time of the present call.
    fn draw_and_present(&mut self, source: Image, frame: ScheduledFrame) -> Result<Time> {
        self.swapchain.timing.wait_for_present(self.pacer.wait_for());
        self.swapchain.timing.drain_feedback(drop);
        let Some(acquired) = self.swapchain.acquire()? else {
            self.batch.wait()?;
            return Ok(sys::now());
        };
        self.batch.submit(QueueRole::Pacing, Some(acquired.semaphores), |recorder| {
            recorder.discard(acquired.image);
            let filter = if frame.generated { vk::Filter::LINEAR } else { vk::Filter::NEAREST };
            recorder.blit(source, acquired.image, filter);
            self.painter.draw_badge(recorder, acquired.image, frame.generated);
            recorder.transition_for_present(acquired.image);
        })?;
        self.batch.wait()?;
        sys::sleep_until(frame.present_at);
        let now = sys::now();
        let plan = self.pacer.plan(frame.animation);
        self.swapchain.present(QueueRole::Pacing, acquired, &plan, frame.input)?;
        Ok(now)
    }
}
