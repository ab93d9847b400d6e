//! Saves the output as a PNG.

use std::io::BufWriter;
use std::path::Path;

use crate::compositor::Server;
use crate::render::Canvas;

/// Writes a temporary file and renames it, so that no reader sees a partial image.
fn save(canvas: &Canvas, path: &Path) -> anyhow::Result<()> {
    let width = canvas.rows().next().map_or(0, |row| row.len() / 4);
    let height = canvas.rows().count();
    let pixels = canvas.rows().flat_map(|row| row.chunks_exact(4));
    let rgb: Vec<u8> = pixels.flat_map(|pixel| [pixel[2], pixel[1], pixel[0]]).collect();
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    let mut encoder = png::Encoder::new(BufWriter::new(file.as_file_mut()), width as u32, height as u32);
    encoder.set_color(png::ColorType::Rgb);
    encoder.set_compression(png::Compression::Fastest);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&rgb)?;
    writer.finish()?;
    file.persist(path)?;
    Ok(())
}

pub fn save_screenshot(server: &mut Server, path: &Path) {
    if let Err(error) = server.screenshot().and_then(|canvas| save(&canvas, path)) {
        tracing::warn!("cannot save {}: {error:#}", path.display());
    }
}
