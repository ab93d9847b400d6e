//! Installs and removes a permanent copy of the layer, for apps that flipscope does not start.

use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, bail};

use super::{
    BUILDS, Build, ENABLE_VARIABLE, MANIFEST_FOLDER, Purpose, is_noexec, write_atomically, write_manifest,
};

const LAYER_NAME: &str = "VK_LAYER_FLIPSCOPE_timing";
/// The value of [`ENABLE_VARIABLE`] that selects the installed copy.
const ENABLE_VALUE: &str = "1";

/// The location of the installed layer, whether or not its files exist.
pub struct Installation {
    data_dir: PathBuf,
}

impl Installation {
    /// Uses `data_dir`, or else the user's data folder, found in the same way as the loader finds it:
    /// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#linux-layer-discovery>
    pub fn new(data_dir: Option<&Path>) -> anyhow::Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let data_dir = (data_dir.map(PathBuf::from))
            .or_else(|| variable("XDG_DATA_HOME"))
            .or_else(|| Some(variable("HOME")?.join(".local/share")))
            .context("neither XDG_DATA_HOME nor HOME is set: give a folder with --data-dir")?;
        Ok(Self { data_dir: path::absolute(data_dir).context("cannot use that --data-dir")? })
    }

    /// The environment variable assignment that makes an app load this copy.
    pub fn enabling_assignment() -> String {
        format!("{ENABLE_VARIABLE}={ENABLE_VALUE}")
    }

    pub fn manifest(&self) -> PathBuf {
        self.manifest_of(&BUILDS[0])
    }

    fn manifest_of(&self, build: &Build) -> PathBuf {
        self.data_dir.join(MANIFEST_FOLDER).join(build.manifest_name())
    }

    fn library_folder(&self) -> PathBuf {
        self.data_dir.join("flipscope")
    }

    /// Writes the libraries and the manifests, replacing any earlier installation.
    pub fn install(&self) -> anyhow::Result<()> {
        let folder = self.library_folder();
        if folder.ancestors().find(|folder| folder.exists()).is_some_and(is_noexec) {
            bail!("{} is mounted noexec: give another folder with --data-dir", self.data_dir.display());
        }
        Build::embedded().try_for_each(|build| {
            let name = build.library_name();
            write_atomically(&folder, &name, build.library)?;
            write_manifest(&self.data_dir, build, LAYER_NAME, ENABLE_VALUE, &folder.join(name), Purpose::Run)
        })
    }

    /// Removes the manifests and the libraries, and returns whether any existed.
    pub fn uninstall(&self) -> anyhow::Result<bool> {
        let mut removed = false;
        let files = |build| [self.manifest_of(build), self.library_folder().join(build.library_name())];
        for file in BUILDS.iter().flat_map(files) {
            match fs::remove_file(&file) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => {
                    result.with_context(|| format!("cannot remove {}", file.display()))?;
                    removed = true;
                }
            }
        }
        // The folder stays if the user keeps other files in it.
        let _ = fs::remove_dir(self.library_folder());
        Ok(removed)
    }
}
