//! `report --open`: chooses where the page goes, and opens it.

use std::fs::File;
use std::io::Read;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{bail, ensure};

use super::hints::quote;

/// Every page of flipscope's has this near its start.
const PAGE_TITLE: &str = "<title>flipscope</title>";

/// The page goes beside the recording, because a sandboxed browser cannot read /tmp or hidden folders.
pub fn page_beside(recording: &Path) -> anyhow::Result<PathBuf> {
    let is_stream = recording == Path::new("-") || recording.metadata().is_ok_and(|file| !file.is_file());
    ensure!(
        !is_stream,
        "--open puts the page beside the recording, which is not a file; name the page with -o"
    );
    let mut name = recording.to_owned();
    while name
        .extension()
        .is_some_and(|extension| ["jsonl", "zst", "gz"].iter().any(|&known| extension == known))
    {
        name.set_extension("");
    }
    name.as_mut_os_string().push(".html");
    let mut start = Vec::new();
    let _ = File::open(&name).and_then(|file| file.take(1_024).read_to_end(&mut start));
    ensure!(
        !name.exists() || String::from_utf8_lossy(&start).contains(PAGE_TITLE),
        "{} exists, and is not a page of flipscope's; name another with -o",
        quote(&name)
    );
    Ok(name)
}

pub fn open(page: &Path) -> anyhow::Result<()> {
    let page = path::absolute(page)?;
    match Command::new("xdg-open").arg(&page).stdin(Stdio::null()).status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => bail!("xdg-open failed ({status}); open {} in a browser yourself", quote(page)),
        Err(error) => {
            bail!("cannot run xdg-open: {error}; install xdg-utils, or open {} yourself", quote(page))
        }
    }
}
