//! A private copy of the layer for the commands of one session.

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{self, Path, PathBuf};
use std::process::{self, Command};

use anyhow::Context;
use rustix::fs::{MemfdFlags, memfd_create};
use tempfile::TempDir;

use super::{ENABLE_VARIABLE, LIBRARY, LIBRARY_NAME, MANIFEST_FOLDER, is_noexec, write, write_manifest};

const PREFIX: &str = "flipscope-layer-";

/// The layer's files, for as long as this value lives.
pub struct StagedLayer {
    folder: TempDir,
    key: String,
    _in_memory: Option<File>,
}

impl StagedLayer {
    /// Puts the layer in a new folder under `runtime_dir`.
    pub fn new(runtime_dir: &Path) -> anyhow::Result<Self> {
        let folder = path::absolute(runtime_dir)
            .and_then(|parent| tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent))
            .with_context(|| {
                format!("cannot put the Vulkan layer in {} (check XDG_RUNTIME_DIR)", runtime_dir.display())
            })?;
        let key = folder.path().file_name().unwrap_or_default().to_string_lossy().replace(PREFIX, "");
        let (library, in_memory) = if is_noexec(folder.path()) {
            let (path, file) = library_in_memory().context("cannot hold the Vulkan layer in memory")?;
            (path, Some(file))
        } else {
            write(folder.path(), LIBRARY_NAME, LIBRARY)?;
            (folder.path().join(LIBRARY_NAME), None)
        };
        // The loader keeps only the first layer of a name, which might be another session's.
        write_manifest(folder.path(), &format!("VK_LAYER_FLIPSCOPE_session_{key}"), &key, &library)?;
        Ok(Self { folder, key, _in_memory: in_memory })
    }

    /// Makes `command` load this copy of the layer and no other, besides the user's own layers.
    pub fn enable(&self, command: &mut Command) {
        let data_dirs =
            inherited(command, "XDG_DATA_DIRS").unwrap_or_else(|| "/usr/local/share:/usr/share".into());
        command.env("XDG_DATA_DIRS", prepend(self.folder.path(), data_dirs));
        // Where this is set, the loader looks nowhere else.
        if let Some(only) = inherited(command, "VK_IMPLICIT_LAYER_PATH") {
            command.env("VK_IMPLICIT_LAYER_PATH", prepend(&self.folder.path().join(MANIFEST_FOLDER), only));
        }
        command.env(ENABLE_VARIABLE, &self.key);
    }
}

/// A file that can be mapped as code whatever the mounts say, and the path by which others open it.
fn library_in_memory() -> io::Result<(PathBuf, File)> {
    let mut file = File::from(memfd_create(LIBRARY_NAME, MemfdFlags::CLOEXEC)?);
    file.write_all(LIBRARY)?;
    Ok((format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd()).into(), file))
}

/// The value that `command` would see, unless that is empty.
fn inherited(command: &Command, name: &str) -> Option<OsString> {
    let own = command.get_envs().find(|(key, _)| *key == name);
    own.map_or_else(|| env::var_os(name), |(_, value)| value.map(OsString::from))
        .filter(|value| !value.is_empty())
}

fn prepend(folder: &Path, list: OsString) -> OsString {
    [folder.into(), list].join(":".as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_own_search_paths_are_kept() {
        let runtime = tempfile::tempdir().unwrap();
        let staged = StagedLayer::new(runtime.path()).unwrap();
        let ours = staged.folder.path().display();
        let mut command = Command::new("app");
        command.env("XDG_DATA_DIRS", "").env("VK_IMPLICIT_LAYER_PATH", "/mine");
        staged.enable(&mut command);
        let value = |name| inherited(&command, name).unwrap().into_string().unwrap();
        assert_eq!(value("XDG_DATA_DIRS"), format!("{ours}:/usr/local/share:/usr/share"));
        assert_eq!(value("VK_IMPLICIT_LAYER_PATH"), format!("{ours}/{MANIFEST_FOLDER}:/mine"));
    }

    #[test]
    fn sessions_differ_and_leave_nothing_behind() {
        let runtime = tempfile::tempdir().unwrap();
        let sessions = [(); 2].map(|()| StagedLayer::new(runtime.path()).unwrap());
        assert_ne!(sessions[0].key, sessions[1].key);
        drop(sessions);
        assert_eq!(runtime.path().read_dir().unwrap().count(), 0);
    }
}
