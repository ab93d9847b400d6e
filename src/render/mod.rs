//! Composes a scene into a backend's buffers, with pixman or GLES.

mod canvas;
mod copy;
mod gpu;
mod hardware;
mod picture;
mod region;
mod renderer;
mod scale;
mod scene;
mod view;

pub use canvas::Canvas;
pub use gpu::Gpu;
pub use picture::{Picture, Pixels, SharedPicture};
pub use region::{Point, Rect, Region, Size, clamped_rect};
pub use renderer::{Renderer, RendererChoice};
pub use scale::{LogicalPoint, LogicalRect, LogicalSize, Scale};
pub use scene::{ElementKind, Scene, SceneElement};
pub use view::SurfaceView;
