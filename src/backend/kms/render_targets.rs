//! Allocates the buffers that the KMS backend composes into.

use smithay::backend::allocator::Modifier;
use smithay::backend::allocator::format::FormatSet;
use tracing::warn;

use super::card::Card;
use super::framebuffer::Framebuffer;
use super::modes::DrmMode;
use super::pipe::Pipe;
use crate::render::{Canvas, Renderer, Scene};

/// Two buffers are enough, as nothing is drawn while a flip is pending.
///
/// `preferences` are sets of the plane's formats, the best first. The display may reject the GPU's choice of modifier
/// in this mode, so the implicit modifier is tried next, and finally dumb buffers, into which GLES output is read back.
pub fn create<'a>(
    card: &Card,
    pipe: &mut Pipe,
    mode: DrmMode,
    preferences: impl Iterator<Item = &'a FormatSet>,
    renderer: &mut Renderer,
) -> anyhow::Result<[(Framebuffer, Canvas); 2]> {
    let render_formats = renderer.target_formats();
    let mut choices: Vec<FormatSet> =
        preferences.map(|formats| formats.intersection(&render_formats).copied().collect()).collect();
    let implicit =
        choices.iter().flat_map(FormatSet::iter).filter(|format| format.modifier == Modifier::Invalid);
    choices.push(implicit.copied().collect());
    let mut blank = Scene::default();
    blank.arrange(mode.output_size(), Vec::new());
    let mut create_pair = |formats: Option<&FormatSet>| {
        let mut create_target = || {
            let (framebuffer, mut canvas) = match renderer.gpu().zip(formats) {
                Some((gpu, formats)) => Framebuffer::on_gpu(card, gpu, mode.size(), formats)?,
                None => Framebuffer::dumb(card, mode.size())?,
            };
            // Painting also triggers the page faults that would otherwise delay the first frames.
            renderer.paint(&blank, &mut canvas)?;
            renderer.finish();
            anyhow::Ok((framebuffer, canvas))
        };
        anyhow::Ok([create_target()?, create_target()?])
    };
    for formats in choices.iter().filter(|formats| formats.iter().next().is_some()) {
        match create_pair(Some(formats)) {
            Ok(render_targets) => {
                let is_accepted = pipe.test_modeset(render_targets[0].0.id);
                if is_accepted {
                    return Ok(render_targets);
                }
                warn!("the display refuses the GPU's buffers");
            }
            Err(error) => warn!("{error:#}"),
        }
    }
    create_pair(None)
}
