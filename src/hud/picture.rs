//! Draws the HUD: the rate, the latency, a frame-time graph and the last miss.

use font8x8::legacy::BASIC_LEGACY;

use super::stats::{LiveStats, MAX_SAMPLES};
use crate::analysis::Cause;
use crate::report::format::{count, millis};

const GLYPH_SIZE: usize = 8;
const PADDING: usize = 8;
const BAR_WIDTH: usize = 2;
const GRAPH_TOP: usize = 36;
const GRAPH_HEIGHT: usize = 60;

const BACKGROUND_COLOUR: u32 = 0xff12_161d;
const GRID_LINE_COLOUR: u32 = 0xff3a_4352;
const HEADLINE_COLOUR: u32 = 0xfff0_f3f8;
const LABEL_COLOUR: u32 = 0xffa3_adbd;
pub const ON_TIME_COLOUR: u32 = 0xff3f_b68b;
pub const APP_MISS_COLOUR: u32 = 0xffff_5c57;
const SYSTEM_MISS_COLOUR: u32 = 0xffb9_8cff;

/// An opaque picture in little-endian ARGB8888, with no padding between rows.
pub struct HudPicture {
    pub pixels: Vec<u8>,
}

impl HudPicture {
    pub const WIDTH: usize = MAX_SAMPLES * BAR_WIDTH + 2 * PADDING;
    pub const HEIGHT: usize = GRAPH_TOP + GRAPH_HEIGHT + 38;

    pub fn draw(stats: &LiveStats) -> Self {
        let mut picture = Self { pixels: BACKGROUND_COLOUR.to_le_bytes().repeat(Self::WIDTH * Self::HEIGHT) };
        let headline = match stats.fps_and_latency() {
            Some((fps, latency)) => format!("{fps:.1} fps   latency {}", millis(latency)),
            None => "waiting for frames".to_owned(),
        };
        picture.draw_text(PADDING, &headline, HEADLINE_COLOUR);
        picture.draw_graph(stats);
        let footer_top = GRAPH_TOP + GRAPH_HEIGHT + PADDING;
        picture.draw_text(
            footer_top,
            &format!("{} missed of {}", count(stats.missed), count(stats.shown)),
            LABEL_COLOUR,
        );
        if let Some(last) = stats.last_miss {
            let text = format!("{}, #{}", last.describe(), last.frame);
            picture.draw_text(footer_top + 14, &text, miss_colour(last.miss.cause));
        }
        picture
    }

    /// Draws one bar per frame, with a grid line at each whole number of refreshes.
    fn draw_graph(&mut self, stats: &LiveStats) {
        let period = stats.period.as_millis_f64().max(0.1);
        let longest = stats.samples.iter().map(|sample| sample.interval.as_millis_f64()).fold(0.0, f64::max);
        let refreshes = (longest / period - 0.1).ceil().clamp(3.0, 12.0);
        let height = |time: f64| (time / period / refreshes * GRAPH_HEIGHT as f64).round() as usize;
        let bottom = GRAPH_TOP + GRAPH_HEIGHT;
        for line in 0..=refreshes as u32 {
            self.fill(
                PADDING,
                bottom - height(period * f64::from(line)),
                MAX_SAMPLES * BAR_WIDTH,
                1,
                GRID_LINE_COLOUR,
            );
        }
        for (slot, sample) in (MAX_SAMPLES - stats.samples.len()..).zip(&stats.samples) {
            let colour = sample.cause.map_or(ON_TIME_COLOUR, miss_colour);
            let height = height(sample.interval.as_millis_f64()).clamp(1, GRAPH_HEIGHT);
            self.fill(PADDING + slot * BAR_WIDTH, bottom - height, BAR_WIDTH, height, colour);
        }
        if !stats.samples.is_empty() {
            self.draw_text(PADDING + 14, &format!("frame time, {} a line", millis(period)), LABEL_COLOUR);
        }
    }

    fn fill(&mut self, left: usize, top: usize, width: usize, height: usize, colour: u32) {
        for row in self.pixels.chunks_exact_mut(Self::WIDTH * 4).skip(top).take(height) {
            for pixel in row.chunks_exact_mut(4).skip(left).take(width) {
                pixel.copy_from_slice(&colour.to_le_bytes());
            }
        }
    }

    fn draw_text(&mut self, top: usize, text: &str, colour: u32) {
        for (position, byte) in text.bytes().enumerate() {
            for (row, bits) in BASIC_LEGACY[usize::from(byte & 0x7f)].into_iter().enumerate() {
                for column in (0..GLYPH_SIZE).filter(|column| bits >> column & 1 == 1) {
                    self.fill(PADDING + position * GLYPH_SIZE + column, top + row, 1, 1, colour);
                }
            }
        }
    }
}

fn miss_colour(cause: Cause) -> u32 {
    if cause.is_system() { SYSTEM_MISS_COLOUR } else { APP_MISS_COLOUR }
}
