//! Frame generation: the game renders off screen, and a pacing thread presents a blend between each two frames.
//!
//! A third thread only notes when each frame finishes on the GPU, which the pacing thread would sleep through.
//! The channels are bounded and the images go round, so no frame allocates.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use anyhow::Result;
use ash::vk;

use super::commands::{self, Batch, Image, LAYERS, Recorder};
use super::game::Game;
use super::gpu::{Gpu, Lane};
use super::painter::Painter;
use super::swapchain::Swapchain;
use crate::pacer::{FrameSpacer, Pacer};
use crate::sys;
use crate::timing::{Span, Time};

/// A real frame on its way to the pacing thread.
#[derive(Clone, Copy)]
struct Real {
    scene: Image,
    fence: vk::Fence,
    /// When it polled input, which is also the moment that it depicts.
    input: Time,
    stalled: Span,
}

pub fn run(gpu: &Gpu, game: Game, swapchain: Swapchain, painter: Painter) -> Result<()> {
    let count = game.setup.scenes();
    let (free, free_scenes) = sync_channel(count);
    let (submitted, rendering) = sync_channel::<Real>(count);
    let (finished, rendered) = sync_channel(count);
    for _ in 0..count {
        free.send(gpu.image(swapchain.format, swapchain.size)?)?;
    }
    let pacer = game.setup.pacer(swapchain.timing.refresh().unwrap_or_default());
    let blender = Blender::new(gpu, swapchain.format, swapchain.size)?;
    let presenter = Presenter { swapchain, painter, pacer, batch: Batch::new(gpu)? };

    // Each thread ends when the one before it in the ring hangs up.
    std::thread::scope(|scope| {
        let watcher = scope.spawn(move || {
            for real in rendering {
                commands::wait(gpu, real.fence)?;
                if finished.send((real, sys::now())).is_err() {
                    break;
                }
            }
            Ok(())
        });
        let pacing = scope.spawn(move || presenter.run(&blender, &rendered, &free));
        let played = play(game, painter, &free_scenes, submitted);
        let results = [pacing, watcher]
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        results.into_iter().chain([played]).collect()
    })
}

fn play(mut game: Game, painter: Painter, free: &Receiver<Image>, submitted: SyncSender<Real>) -> Result<()> {
    while game.goes_on(2)? {
        game.wait_for_slot()?;
        let asked = sys::now();
        let Ok(scene) = free.recv() else { break };
        let input = sys::now();
        let (_, fence) = game.render(None, |recorder| painter.scene(recorder, scene, input, false))?;
        if submitted.send(Real { scene, fence, input, stalled: input - asked }).is_err() {
            break;
        }
    }
    Ok(())
}

/// Averages two frames without a shader: their rows are interleaved, and a linear blit halves the height.
struct Blender {
    pair: Image,
    /// The copies into the even rows, and into the odd ones.
    rows: [Vec<vk::ImageCopy>; 2],
}

impl Blender {
    fn new(gpu: &Gpu, format: vk::Format, size: vk::Extent2D) -> Result<Self> {
        let row = |y, parity| vk::ImageCopy {
            src_subresource: LAYERS,
            src_offset: vk::Offset3D { x: 0, y, z: 0 },
            dst_subresource: LAYERS,
            dst_offset: vk::Offset3D { x: 0, y: 2 * y + parity, z: 0 },
            extent: vk::Extent3D { width: size.width, height: 1, depth: 1 },
        };
        let rows = [0, 1].map(|parity| (0..size.height as i32).map(|y| row(y, parity)).collect());
        Ok(Self { pair: gpu.image(format, vk::Extent2D { height: size.height * 2, ..size })?, rows })
    }

    /// Puts real frame number `index` in the place of the one before the last.
    fn take(&self, recorder: &Recorder, scene: Image, index: usize) {
        if index == 0 {
            recorder.discard(self.pair);
        }
        recorder.copy(scene, self.pair, &self.rows[index % 2]);
    }
}

struct Presenter<'a> {
    swapchain: Swapchain<'a>,
    painter: Painter,
    pacer: Pacer,
    batch: Batch<'a>,
}

/// A frame to put on the display.
struct Showing {
    when: Time,
    input: Time,
    animation: Time,
    generated: bool,
}

impl Presenter<'_> {
    fn run(
        mut self,
        blender: &Blender,
        rendered: &Receiver<(Real, Time)>,
        free: &SyncSender<Image>,
    ) -> Result<()> {
        let mut spacer = FrameSpacer::default();
        let mut last_input = Time::ZERO;
        for (index, (Real { scene, input, stalled, .. }, ready)) in rendered.iter().enumerate() {
            let spacing = spacer.schedule(ready, stalled);
            self.batch.run(Lane::Pacing, None, |recorder| blender.take(recorder, scene, index))?;
            let mut slip = Span::ZERO;
            if let Some(when) = spacing.generated {
                let animation = last_input + (input - last_input) / 2;
                slip = self.show(blender.pair, Showing { when, input, animation, generated: true })? - when;
            }
            self.show(
                scene,
                Showing { when: spacing.real + slip, input, animation: input, generated: false },
            )?;
            last_input = input;
            // The game may have ended already.
            let _ = free.send(scene);
        }
        self.swapchain.timing.wait_for_last();
        Ok(())
    }

    /// Draws `source` and the UI, and presents on time or as soon after as it can. Returns when that was.
    fn show(&mut self, source: Image, showing: Showing) -> Result<Time> {
        self.swapchain.timing.wait_for(self.pacer.wait_for());
        self.swapchain.timing.drain(drop);
        let Some(acquired) = self.swapchain.acquire()? else { return self.batch.wait().map(|()| sys::now()) };
        self.batch.run(Lane::Pacing, Some(acquired.handover), |recorder| {
            recorder.discard(acquired.image);
            let filter = if showing.generated { vk::Filter::LINEAR } else { vk::Filter::NEAREST };
            recorder.blit(source, acquired.image, filter);
            self.painter.badge(recorder, acquired.image, showing.generated);
            recorder.release_to_display(acquired.image);
        })?;
        self.batch.wait()?;
        sys::sleep_until(showing.when);
        let now = sys::now();
        self.swapchain.present(Lane::Pacing, acquired, &self.pacer.plan(showing.animation), showing.input)?;
        Ok(now)
    }
}
