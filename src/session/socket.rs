//! Creates the Wayland socket and points the command at it.

use std::env;
use std::fs::Permissions;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, anyhow, bail};
use tempfile::TempDir;
use wayland_server::{BindError, ListeningSocket};

/// How many names of the form `flipscope-N` are tried.
const MAX_SESSIONS: usize = 256;

pub struct Socket {
    folder: PathBuf,
    name: PathBuf,
    /// Replaces a missing or unusable XDG_RUNTIME_DIR, and is removed when the session ends.
    private_folder: Option<TempDir>,
}

impl Socket {
    /// Listens on `name`, or else on the first free `flipscope-N`.
    pub fn bind(name: Option<&Path>) -> anyhow::Result<(Self, ListeningSocket)> {
        let runtime_dir = env::var_os("XDG_RUNTIME_DIR")
            .map(PathBuf::from)
            .filter(|folder| folder.is_absolute() && is_usable(folder));
        let (folder, private_folder) = match runtime_dir {
            Some(folder) => (folder, None),
            None => {
                let private_folder = tempfile::Builder::new()
                    .prefix("flipscope-")
                    .permissions(Permissions::from_mode(0o700))
                    .tempdir();
                let private_folder =
                    private_folder.context("cannot make a folder for the socket; set XDG_RUNTIME_DIR")?;
                (private_folder.path().to_owned(), Some(private_folder))
            }
        };
        let numbered = (0..MAX_SESSIONS).map(|number| PathBuf::from(format!("flipscope-{number}")));
        let names: Vec<_> = name.map_or_else(|| numbered.collect(), |name| vec![name.to_owned()]);
        for name in names {
            let path = folder.join(&name);
            // Binding would delete whatever file is at the path.
            if path.symlink_metadata().is_ok_and(|metadata| !metadata.file_type().is_socket()) {
                bail!("{} exists and is not a socket; choose another --socket", path.display());
            }
            match ListeningSocket::bind_absolute(path.clone()) {
                Ok(listener) => return Ok((Self { folder, name, private_folder }, listener)),
                Err(BindError::AlreadyInUse) => {}
                Err(error) => bail!("cannot listen on {}: {error}; choose another --socket", path.display()),
            }
        }
        Err(anyhow!("another compositor is using that socket; choose another with --socket"))
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The value of WAYLAND_DISPLAY for a client started elsewhere.
    pub fn address(&self) -> PathBuf {
        if self.private_folder.is_some() { self.folder.join(&self.name) } else { self.name.clone() }
    }

    /// Sets a command's environment so that it connects to this socket or to `x11_display`, and to no other display.
    pub fn set_display_env(&self, command: &mut Command, x11_display: Option<&str>) {
        command
            .env("XDG_RUNTIME_DIR", &self.folder)
            .env("WAYLAND_DISPLAY", &self.name)
            .env("XDG_SESSION_TYPE", "wayland");
        command.env_remove("DISPLAY").env_remove("WAYLAND_SOCKET");
        command.envs(x11_display.map(|name| ("DISPLAY", name)));
    }
}

fn is_usable(folder: &Path) -> bool {
    folder.is_dir() && rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()
}
