//! What the demo looks like.

use anyhow::Result;
use ash::vk;

use super::commands::{Batch, Image, Recorder};
use super::gpu::{Gpu, Lane};
use crate::timing::Time;

const BACKGROUND: [u8; 3] = [16, 20, 28];
const ALARM: [u8; 3] = [200, 24, 24];
const SECONDS_A_CROSSING: f64 = 2.0;
const BARS_ACROSS: u32 = 12;

#[derive(Clone, Copy)]
enum Ink {
    Bar,
    Real,
    Generated,
}

const INKS: [(Ink, [u8; 3]); 3] =
    [(Ink::Bar, [240, 240, 240]), (Ink::Real, [48, 192, 96]), (Ink::Generated, [208, 152, 24])];

/// Draws rectangles by copying from a buffer that holds a bar's worth of each ink.
#[derive(Clone, Copy)]
pub struct Painter {
    inks: vk::Buffer,
    bar: vk::Extent2D,
}

impl Painter {
    pub fn new(gpu: &Gpu, format: vk::Format, size: vk::Extent2D) -> Result<Self> {
        let bar = vk::Extent2D { width: size.width.div_ceil(BARS_ACROSS), ..size };
        let painter = Self { inks: gpu.buffer(Self::ink_bytes(bar) * INKS.len() as u64)?, bar };
        let mut batch = Batch::new(gpu)?;
        batch.run(Lane::Render, None, |recorder| {
            for (ink, [red, green, blue]) in INKS {
                let is_bgra = format == vk::Format::B8G8R8A8_UNORM;
                let pixel = if is_bgra { [blue, green, red, 255] } else { [red, green, blue, 255] };
                recorder.fill(
                    painter.inks,
                    painter.offset(ink),
                    Self::ink_bytes(bar),
                    u32::from_ne_bytes(pixel),
                );
            }
        })?;
        batch.wait()?;
        Ok(painter)
    }

    /// The bar where it is at `animation`, on red if a frame has just missed.
    pub fn scene(&self, recorder: &Recorder, image: Image, animation: Time, alarm: bool) {
        recorder.discard(image);
        recorder.clear(image, if alarm { ALARM } else { BACKGROUND });
        let phase = ((animation - Time::ZERO).as_secs_f64() / SECONDS_A_CROSSING).fract();
        let left = (phase * f64::from(image.size.width)) as u32;
        let inside = self.bar.width.min(image.size.width - left);
        for (x, width) in [(left, inside), (0, self.bar.width - inside)] {
            self.rectangle(recorder, image, Ink::Bar, x, vk::Extent2D { width, ..self.bar });
        }
    }

    /// The UI of frame generation, which is never blended: a square that says which kind of frame this is.
    pub fn badge(&self, recorder: &Recorder, image: Image, generated: bool) {
        let side = self.bar.width.min(self.bar.height);
        let ink = if generated { Ink::Generated } else { Ink::Real };
        self.rectangle(recorder, image, ink, 0, vk::Extent2D { width: side, height: side });
    }

    fn rectangle(&self, recorder: &Recorder, image: Image, ink: Ink, x: u32, extent: vk::Extent2D) {
        if extent.width > 0 {
            let area = vk::Rect2D { offset: vk::Offset2D { x: x as i32, y: 0 }, extent };
            recorder.stamp(self.inks, self.offset(ink), image, area);
        }
    }

    fn offset(&self, ink: Ink) -> u64 {
        ink as u64 * Self::ink_bytes(self.bar)
    }

    fn ink_bytes(bar: vk::Extent2D) -> u64 {
        u64::from(bar.width) * u64::from(bar.height) * 4
    }
}
