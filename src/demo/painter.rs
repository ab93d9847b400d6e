//! Draws the demo's frames: the scrolling bar, and for frame generation the frames in between and the badge.

use anyhow::Result;
use ash::vk;

use super::commands::{CommandBatch, CommandRecorder, Image};
use super::gpu::{Gpu, QueueRole};
use crate::timing::Time;

const BACKGROUND: [u8; 3] = [16, 20, 28];
const MISS_BACKGROUND: [u8; 3] = [200, 24, 24];
const SECONDS_PER_CROSSING: f64 = 2.0;
const BAR_WIDTH_DIVISOR: u32 = 12;

#[derive(Clone, Copy)]
enum Colour {
    Bar,
    RealBadge,
    GeneratedBadge,
}

const PALETTE: [(Colour, [u8; 3]); 3] = [
    (Colour::Bar, [240, 240, 240]),
    (Colour::RealBadge, [48, 192, 96]),
    (Colour::GeneratedBadge, [208, 152, 24]),
];

/// The column of the bar's left edge at the time `animation`.
fn bar_position(animation: Time, image: Image) -> u32 {
    let phase = ((animation - Time::ZERO).as_secs_f64() / SECONDS_PER_CROSSING).fract();
    (phase * f64::from(image.size.width)) as u32
}

/// Draws rectangles by copying from a buffer that holds one bar's area of pixels in each colour.
#[derive(Clone, Copy)]
pub struct Painter {
    palette: vk::Buffer,
    bar_size: vk::Extent2D,
}

impl Painter {
    pub fn new(gpu: &Gpu, format: vk::Format, size: vk::Extent2D) -> Result<Self> {
        let bar_size = vk::Extent2D { width: size.width.div_ceil(BAR_WIDTH_DIVISOR), ..size };
        let painter = Self {
            palette: gpu.create_buffer(Self::bytes_per_colour(bar_size) * PALETTE.len() as u64)?,
            bar_size,
        };
        let mut batch = CommandBatch::new(gpu)?;
        batch.submit(QueueRole::Render, None, |recorder| {
            for (colour, [red, green, blue]) in PALETTE {
                let is_bgra = format == vk::Format::B8G8R8A8_UNORM;
                let pixel = if is_bgra { [blue, green, red, 255] } else { [red, green, blue, 255] };
                recorder.fill(
                    painter.palette,
                    painter.offset(colour),
                    Self::bytes_per_colour(bar_size),
                    u32::from_ne_bytes(pixel),
                );
            }
        })?;
        batch.wait()?;
        Ok(painter)
    }

    /// Draws the bar at its position for the time `animation`, on a red background if a frame has just
    /// missed.
    pub fn draw_scene(&self, recorder: &CommandRecorder, image: Image, animation: Time, has_missed: bool) {
        recorder.discard(image);
        recorder.clear(image, if has_missed { MISS_BACKGROUND } else { BACKGROUND });
        let left = bar_position(animation, image);
        let width_before_wrap = self.bar_size.width.min(image.size.width - left);
        for (x, width) in [(left, width_before_wrap), (0, self.bar_size.width - width_before_wrap)] {
            self.draw_rectangle(recorder, image, Colour::Bar, x, vk::Extent2D { width, ..self.bar_size });
        }
    }

    /// Draws a `scene` that depicts `scene_time` as it looks at `animation`. Everything in it scrolls at one known
    /// speed, so moving it along is the motion compensation that a real interpolator does for each pixel.
    pub fn draw_moved(
        &self,
        recorder: &CommandRecorder,
        scene: Image,
        scene_time: Time,
        image: Image,
        animation: Time,
    ) {
        recorder.discard(image);
        let width = image.size.width;
        let shift = (bar_position(animation, image) + width - bar_position(scene_time, image)) % width;
        for (from_x, to_x, columns) in [(0, shift, width - shift), (width - shift, 0, shift)] {
            if columns > 0 {
                recorder.copy_columns(scene, from_x, image, to_x, columns);
            }
        }
    }

    /// Draws a square whose colour shows whether the frame is real or generated. It stands for a game's UI,
    /// which is never interpolated.
    pub fn draw_badge(&self, recorder: &CommandRecorder, image: Image, generated: bool) {
        let side = self.bar_size.width.min(self.bar_size.height);
        let colour = if generated { Colour::GeneratedBadge } else { Colour::RealBadge };
        self.draw_rectangle(recorder, image, colour, 0, vk::Extent2D { width: side, height: side });
    }

    fn draw_rectangle(
        &self,
        recorder: &CommandRecorder,
        image: Image,
        colour: Colour,
        x: u32,
        extent: vk::Extent2D,
    ) {
        if extent.width > 0 {
            let area = vk::Rect2D { offset: vk::Offset2D { x: x as i32, y: 0 }, extent };
            recorder.copy_from_buffer(self.palette, self.offset(colour), image, area);
        }
    }

    fn offset(&self, colour: Colour) -> u64 {
        colour as u64 * Self::bytes_per_colour(self.bar_size)
    }

    fn bytes_per_colour(bar_size: vk::Extent2D) -> u64 {
        u64::from(bar_size.width) * u64::from(bar_size.height) * 4
    }
}
