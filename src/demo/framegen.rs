//! Frame generation: the game renders off screen, and a pacing thread presents generated frames between each two real
//! ones.
//!
//! A third thread gives the game's work to the GPU and notes when it is done, because the pacing thread may be asleep
//! at that moment. The channels are bounded and the images are reused, so no frame allocates.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use anyhow::Result;

use super::commands::{CommandBatch, Image};
use super::game::Game;
use super::gpu::{Gpu, QueueRole};
use super::gpu_load::{GpuLoad, SlicedLoad};
use super::painter::Painter;
use super::swapchain::Swapchain;
use crate::pacer::{FrameSpacer, Pacer};
use crate::scenario::workload::AppSetup;
use crate::sys;
use crate::timing::{Span, Time};

/// A frame of the game's, as it is passed from thread to thread.
#[derive(Clone, Copy)]
struct RealFrame {
    scene: Image,
    /// The cost of rendering it and of interpolating the frames before it.
    gpu_cost: Span,
    /// When the frame polled input, which is also its animation time.
    input: Time,
    /// How long the game waited for a free image.
    stall_time: Span,
}

pub fn run(gpu: &Gpu, game: Game, swapchain: Swapchain, painter: Painter) -> Result<()> {
    let setup = game.setup;
    let count = setup.max_real_frames();
    let (free_tx, free_rx) = sync_channel(count);
    let (slot_tx, slot_rx) = sync_channel(count);
    let (submitted_tx, submitted_rx) = sync_channel::<RealFrame>(count);
    let (finished_tx, finished_rx) = sync_channel(count);
    for _ in 0..count {
        free_tx.send(gpu.create_image(swapchain.format, swapchain.size)?)?;
    }
    (0..setup.in_flight).try_for_each(|_| slot_tx.send(()))?;
    let mut load = setup.uses_gpu().then(|| SlicedLoad::new(gpu)).transpose()?;
    let mut batch = CommandBatch::new(gpu)?;
    let presenter = Presenter {
        setup,
        pacer: setup.pacer(swapchain.timing.refresh().unwrap_or_default().0),
        swapchain,
        painter,
        ui_load: (setup.ui_gpu > Span::ZERO).then(|| GpuLoad::new(gpu, 1)).transpose()?,
        batch: CommandBatch::new(gpu)?,
    };

    // The channels form a ring, and each thread ends when the thread before it drops its sender.
    std::thread::scope(|scope| {
        let render_thread = scope.spawn(move || {
            for real in submitted_rx {
                load.as_mut().map_or(Ok(()), |load| load.submit(real.gpu_cost))?;
                batch.submit(QueueRole::Render, None, |recorder| {
                    painter.draw_scene(recorder, real.scene, real.input, false)
                })?;
                batch.wait()?;
                let sent = finished_tx.send((real, sys::now()));
                if sent.is_err() {
                    break;
                }
                // The game may have ended already.
                let _ = slot_tx.send(());
            }
            Ok(())
        });
        let pacing_thread = scope.spawn(move || presenter.run(&finished_rx, &free_tx));
        let game_result = game_loop(game, &slot_rx, &free_rx, submitted_tx);
        let results = [pacing_thread, render_thread]
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        results.into_iter().chain([game_result]).collect()
    })
}

fn game_loop(
    mut game: Game,
    slot_rx: &Receiver<()>,
    free_rx: &Receiver<Image>,
    submitted_tx: SyncSender<RealFrame>,
) -> Result<()> {
    while game.goes_on()? {
        let Ok(()) = slot_rx.recv() else { break };
        let wait_start = sys::now();
        let Ok(scene) = free_rx.recv() else { break };
        let input = sys::now();
        let gpu_cost = game.work_on_cpu().gpu;
        let sent = submitted_tx.send(RealFrame { scene, gpu_cost, input, stall_time: input - wait_start });
        if sent.is_err() {
            break;
        }
    }
    Ok(())
}

struct Presenter<'a> {
    setup: &'a AppSetup,
    swapchain: Swapchain<'a>,
    painter: Painter,
    pacer: Pacer,
    ui_load: Option<GpuLoad<'a>>,
    batch: CommandBatch<'a>,
}

impl Presenter<'_> {
    fn run(mut self, finished_rx: &Receiver<(RealFrame, Time)>, free_tx: &SyncSender<Image>) -> Result<()> {
        let mut spacer = FrameSpacer::new(self.setup.generated);
        let mut last_input = Time::ZERO;
        for (real, ready) in finished_rx {
            let spacing = spacer.schedule(ready + self.setup.ui_gpu, real.stall_time);
            // A late frame delays those after it by as much, to keep their spacing.
            let mut delay = Span::ZERO;
            for (when, progress) in spacing.generated_frames() {
                let animation = last_input + (real.input - last_input).mul_f64(progress);
                delay = self.present_at(when + delay, real, Some(animation))? - when;
            }
            self.present_at(spacing.real + delay, real, None)?;
            last_input = real.input;
            // The game may have ended already.
            let _ = free_tx.send(real.scene);
        }
        self.swapchain.timing.wait_for_last_present();
        Ok(())
    }

    /// Draws `real`, or a frame that is generated from it for the animation time `generated_for`, and then the UI.
    /// Presents at `when` or as soon after as possible, and returns the time of the present call.
    fn present_at(&mut self, when: Time, real: RealFrame, generated_for: Option<Time>) -> Result<Time> {
        self.swapchain.timing.wait_for_present(self.pacer.wait_for());
        self.swapchain.timing.drain_feedback(drop);
        let Some(acquired) = self.swapchain.acquire()? else { return Ok(sys::now()) };
        let animation = generated_for.unwrap_or(real.input);
        self.batch.submit(QueueRole::Pacing, Some(acquired.semaphores), |recorder| {
            self.painter.draw_moved(recorder, real.scene, real.input, acquired.image, animation);
            if let Some(load) = &mut self.ui_load {
                load.record(recorder, 0, self.setup.ui_gpu);
            }
            self.painter.draw_badge(recorder, acquired.image, generated_for.is_some());
            recorder.transition_for_present(acquired.image);
        })?;
        self.batch.wait()?;
        sys::sleep_until(when);
        let now = sys::now();
        let plan = self.pacer.plan(animation);
        self.swapchain.present(
            QueueRole::Pacing,
            acquired,
            &plan,
            generated_for.is_none().then_some(real.input),
        )?;
        Ok(now)
    }
}
