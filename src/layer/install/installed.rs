//! A lasting copy of the layer, for apps that flipscope does not start.

use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, bail};

use super::{
    ENABLE_VARIABLE, LIBRARY, LIBRARY_NAME, MANIFEST_FOLDER, MANIFEST_NAME, is_noexec, write, write_manifest,
};

const NAME: &str = "VK_LAYER_FLIPSCOPE_timing";
const KEY: &str = "1";

/// The place of an installed layer, which may or may not be there.
pub struct Installation {
    data_dir: PathBuf,
}

impl Installation {
    /// In `data_dir`, or else in the user's own data folder, found as the loader finds it.
    pub fn new(data_dir: Option<&Path>) -> anyhow::Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let data_dir = (data_dir.map(PathBuf::from))
            .or_else(|| variable("XDG_DATA_HOME"))
            .or_else(|| Some(variable("HOME")?.join(".local/share")))
            .context("neither XDG_DATA_HOME nor HOME is set: give a folder with --data-dir")?;
        Ok(Self { data_dir: path::absolute(data_dir).context("cannot use that --data-dir")? })
    }

    /// The assignment that makes an app load this copy.
    pub fn switch() -> String {
        format!("{ENABLE_VARIABLE}={KEY}")
    }

    pub fn manifest(&self) -> PathBuf {
        self.data_dir.join(MANIFEST_FOLDER).join(MANIFEST_NAME)
    }

    fn library_folder(&self) -> PathBuf {
        self.data_dir.join("flipscope")
    }

    /// Replaces any earlier installation.
    pub fn install(&self) -> anyhow::Result<()> {
        let folder = self.library_folder();
        if folder.ancestors().find(|folder| folder.exists()).is_some_and(is_noexec) {
            bail!("{} is mounted noexec: give another folder with --data-dir", self.data_dir.display());
        }
        write(&folder, LIBRARY_NAME, LIBRARY)?;
        write_manifest(&self.data_dir, NAME, KEY, &folder.join(LIBRARY_NAME))
    }

    /// Whether there was anything to remove.
    pub fn uninstall(&self) -> anyhow::Result<bool> {
        let mut removed = false;
        for file in [self.manifest(), self.library_folder().join(LIBRARY_NAME)] {
            match fs::remove_file(&file) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => {
                    result.with_context(|| format!("cannot remove {}", file.display()))?;
                    removed = true;
                }
            }
        }
        // This fails, rightly, if the user keeps something else there.
        let _ = fs::remove_dir(self.library_folder());
        Ok(removed)
    }
}
