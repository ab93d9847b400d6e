//! Composes a scene into a backend's buffers, with pixman or GLES.

mod canvas;
mod gpu;
mod picture;
mod region;
mod renderer;
mod scene;

pub use canvas::Canvas;
pub use gpu::Gpu;
pub use picture::{Picture, Pixels, SharedPicture, SurfaceView, is_readable};
pub use region::{Point, Rect, Region, Size, clamped_rect};
pub use renderer::{Renderer, RendererChoice};
pub use scene::{Scene, SceneElement};
