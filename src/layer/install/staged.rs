//! A temporary copy of the layer for the commands that one flipscope session starts.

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

use super::{Build, ENABLE_VARIABLE, MANIFEST_FOLDER, Purpose, is_noexec, write_atomically, write_manifest};
use crate::layer::X11_SOCKET_VARIABLE;

/// The folders that Steam's container shares with the host.
/// <https://gitlab.steamos.cloud/steamrt/steam-runtime-tools/-/blob/main/docs/shared-paths.md>
const STEAM_SHARED_FOLDERS: &str = "PRESSURE_VESSEL_FILESYSTEMS_RW";
const FOLDER_PREFIX: &str = "flipscope-layer-";
/// The loader keeps only the first layer of each name, so every session adds its own ending.
const NAME_PREFIX: &str = "VK_LAYER_FLIPSCOPE_session_";

/// The layer's files in a temporary folder, which is removed when this is dropped.
pub struct StagedLayer {
    folder: TempDir,
    /// The value of [`ENABLE_VARIABLE`] that selects this copy.
    enable_value: String,
    /// Hold the libraries if the folder is on a `noexec` mount.
    _memfds: Vec<File>,
}

impl StagedLayer {
    /// Puts the layer in a new folder under `runtime_dir`.
    pub fn new(runtime_dir: &Path, purpose: Purpose) -> anyhow::Result<Self> {
        let folder = path::absolute(runtime_dir)
            .and_then(|parent| tempfile::Builder::new().prefix(FOLDER_PREFIX).tempdir_in(parent))
            .with_context(|| {
                format!("cannot put the Vulkan layer in {} (check XDG_RUNTIME_DIR)", runtime_dir.display())
            })?;
        let folder_name = folder.path().file_name().unwrap_or_default();
        let enable_value = folder_name.to_string_lossy().replace(FOLDER_PREFIX, "");
        let mut memfds = Vec::new();
        for build in Build::embedded() {
            let library = if is_noexec(folder.path()) {
                let (path, file) =
                    library_in_memfd(build).context("cannot hold the Vulkan layer in memory")?;
                memfds.push(file);
                path
            } else {
                write_atomically(folder.path(), &build.library_name(), build.library)?;
                folder.path().join(build.library_name())
            };
            write_manifest(
                folder.path(),
                build,
                &format!("{NAME_PREFIX}{enable_value}"),
                &enable_value,
                &library,
                purpose,
            )?;
        }
        Ok(Self { folder, enable_value, _memfds: memfds })
    }

    /// Has the layer use a socket for X11 windows, and returns where to put it. A container that has the layer has that too.
    pub fn name_x11_socket(&self, command: &mut Command) -> PathBuf {
        let path = self.folder.path().join("x11");
        command.env(X11_SOCKET_VARIABLE, &path);
        path
    }

    /// Makes `command` load this copy of the layer and no other copy. The user's own layers still load.
    /// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#linux-layer-discovery>
    pub fn enable(&self, command: &mut Command) {
        let data_dirs =
            effective_env(command, "XDG_DATA_DIRS").unwrap_or_else(|| "/usr/local/share:/usr/share".into());
        command.env("XDG_DATA_DIRS", prepend_path(self.folder.path(), data_dirs));
        // If this variable is set, the loader looks for implicit layers nowhere else.
        if let Some(search_path) = effective_env(command, "VK_IMPLICIT_LAYER_PATH") {
            let manifest_folder = self.folder.path().join(MANIFEST_FOLDER);
            command.env("VK_IMPLICIT_LAYER_PATH", prepend_path(&manifest_folder, search_path));
        }
        let shared =
            effective_env(command, STEAM_SHARED_FOLDERS).map(|list| prepend_path(self.folder.path(), list));
        command.env(STEAM_SHARED_FOLDERS, shared.unwrap_or_else(|| self.folder.path().into()));
        command.env(ENABLE_VARIABLE, &self.enable_value).env_remove(X11_SOCKET_VARIABLE);
        // Some apps disable every implicit layer, and only a layer that is enabled by name survives that.
        // https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#layer-filtering
        let inherited = effective_env(command, "VK_LOADER_LAYERS_ENABLE").unwrap_or_default();
        let inherited = inherited.to_string_lossy();
        let others =
            inherited.split(',').filter(|name| !name.is_empty() && !name.starts_with("VK_LAYER_FLIPSCOPE_"));
        let own =
            Build::embedded().map(|build| format!("{NAME_PREFIX}{}{}", self.enable_value, build.suffix));
        let names: Vec<_> = own.chain(others.map(str::to_owned)).collect();
        command.env("VK_LOADER_LAYERS_ENABLE", names.join(","));
    }
}

/// Copies the library to a memfd, which `noexec` mounts do not affect. Returns the path by which
/// other processes can open it, and the file.
fn library_in_memfd(build: &Build) -> io::Result<(PathBuf, File)> {
    let mut file = File::from(memfd_create(build.library_name(), MemfdFlags::CLOEXEC)?);
    file.write_all(build.library)?;
    Ok((format!("/proc/{}/fd/{}", process::id(), file.as_raw_fd()).into(), file))
}

/// The value that `command` would see for an environment variable, or `None` if it is unset or empty.
fn effective_env(command: &Command, name: &str) -> Option<OsString> {
    let value = match command.get_envs().find(|(key, _)| *key == name) {
        Some((_, overridden)) => overridden.map(OsString::from),
        None => env::var_os(name),
    };
    value.filter(|value| !value.is_empty())
}

fn prepend_path(folder: &Path, list: OsString) -> OsString {
    [folder.into(), list].join(":".as_ref())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_own_search_paths_are_kept() {
        let runtime = tempfile::tempdir().unwrap();
        let staged = StagedLayer::new(runtime.path(), Purpose::Run).unwrap();
        let folder = staged.folder.path().display();
        let mut command = Command::new("app");
        command.env("XDG_DATA_DIRS", "").env("VK_IMPLICIT_LAYER_PATH", "/mine");
        command.env("VK_LOADER_LAYERS_ENABLE", "VK_LAYER_FLIPSCOPE_session_outer,*validation");
        command.env(STEAM_SHARED_FOLDERS, "/games");
        staged.enable(&mut command);
        let value = |name| effective_env(&command, name).unwrap().into_string().unwrap();
        assert_eq!(value("XDG_DATA_DIRS"), format!("{folder}:/usr/local/share:/usr/share"));
        assert_eq!(value("VK_IMPLICIT_LAYER_PATH"), format!("{folder}/{MANIFEST_FOLDER}:/mine"));
        assert_eq!(value(STEAM_SHARED_FOLDERS), format!("{folder}:/games"));
        let own = format!("{NAME_PREFIX}{}", staged.enable_value);
        assert_eq!(
            value("VK_LOADER_LAYERS_ENABLE").replace(&format!("{own}_32,"), ""),
            format!("{own},*validation")
        );
    }

    #[test]
    fn each_session_has_its_own_enable_value_and_removes_its_files() {
        let runtime = tempfile::tempdir().unwrap();
        let sessions = [(); 2].map(|()| StagedLayer::new(runtime.path(), Purpose::Run).unwrap());
        assert_ne!(sessions[0].enable_value, sessions[1].enable_value);
        drop(sessions);
        assert_eq!(runtime.path().read_dir().unwrap().count(), 0);
    }
}
