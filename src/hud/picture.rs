//! Draws the HUD: the rate, the latency, a frame-time graph and the last miss.

use font8x8::legacy::BASIC_LEGACY;

use super::live::{Live, SAMPLES};
use crate::report::format::{count, millis};

const GLYPH: usize = 8;
const PADDING: usize = 8;
const BAR: usize = 2;
const GRAPH_TOP: usize = 36;
const GRAPH_HEIGHT: usize = 60;

const BACKGROUND: u32 = 0xff12_161d;
const RULE: u32 = 0xff3a_4352;
const BRIGHT: u32 = 0xfff0_f3f8;
const DIM: u32 = 0xffa3_adbd;
pub const GOOD: u32 = 0xff3f_b68b;
pub const APP_FAULT: u32 = 0xffff_5c57;
const SYSTEM_FAULT: u32 = 0xffb9_8cff;

/// An opaque picture in little-endian ARGB8888, with no padding between rows.
pub struct HudPicture {
    pub pixels: Vec<u8>,
}

impl HudPicture {
    pub const WIDTH: usize = SAMPLES * BAR + 2 * PADDING;
    pub const HEIGHT: usize = GRAPH_TOP + GRAPH_HEIGHT + 38;

    pub fn draw(live: &Live) -> Self {
        let mut picture = Self { pixels: BACKGROUND.to_le_bytes().repeat(Self::WIDTH * Self::HEIGHT) };
        let headline = match live.figures() {
            Some((fps, latency)) => format!("{fps:.1} fps   latency {}", millis(latency)),
            None => "waiting for frames".to_owned(),
        };
        picture.text(PADDING, &headline, BRIGHT);
        picture.graph(live);
        let below = GRAPH_TOP + GRAPH_HEIGHT + PADDING;
        picture.text(below, &format!("{} missed of {}", count(live.missed), count(live.shown)), DIM);
        if let Some((frame, miss)) = live.last_miss {
            let text = format!("{} by {}, #{frame}", miss.cause.name(), millis(miss.amount.as_millis_f64()));
            picture.text(below + 14, &text, if miss.cause.is_system() { SYSTEM_FAULT } else { APP_FAULT });
        }
        picture
    }

    /// A bar a frame, on a scale of whole refreshes.
    fn graph(&mut self, live: &Live) {
        let period = live.period.as_millis_f64().max(0.1);
        let longest = live.samples.iter().map(|sample| sample.interval.as_millis_f64()).fold(0.0, f64::max);
        let refreshes = (longest / period - 0.1).ceil().clamp(3.0, 12.0);
        let height = |time: f64| (time / period / refreshes * GRAPH_HEIGHT as f64).round() as usize;
        let bottom = GRAPH_TOP + GRAPH_HEIGHT;
        for line in 0..=refreshes as u32 {
            self.fill(PADDING, bottom - height(period * f64::from(line)), SAMPLES * BAR, 1, RULE);
        }
        for (at, sample) in (SAMPLES - live.samples.len()..).zip(&live.samples) {
            let colour =
                sample.cause.map_or(GOOD, |cause| if cause.is_system() { SYSTEM_FAULT } else { APP_FAULT });
            let height = height(sample.interval.as_millis_f64()).clamp(1, GRAPH_HEIGHT);
            self.fill(PADDING + at * BAR, bottom - height, BAR, height, colour);
        }
        if !live.samples.is_empty() {
            self.text(PADDING + 14, &format!("frame time, {} a line", millis(period)), DIM);
        }
    }

    fn fill(&mut self, left: usize, top: usize, width: usize, height: usize, colour: u32) {
        for row in self.pixels.chunks_exact_mut(Self::WIDTH * 4).skip(top).take(height) {
            for pixel in row.chunks_exact_mut(4).skip(left).take(width) {
                pixel.copy_from_slice(&colour.to_le_bytes());
            }
        }
    }

    fn text(&mut self, top: usize, text: &str, colour: u32) {
        for (at, byte) in text.bytes().enumerate() {
            for (row, bits) in BASIC_LEGACY[usize::from(byte & 0x7f)].into_iter().enumerate() {
                for column in (0..GLYPH).filter(|column| bits >> column & 1 == 1) {
                    self.fill(PADDING + at * GLYPH + column, top + row, 1, 1, colour);
                }
            }
        }
    }
}
