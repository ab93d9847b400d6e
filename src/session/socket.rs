//! Where clients connect.

use std::env;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, anyhow, bail};
use tempfile::TempDir;
use wayland_server::{BindError, ListeningSocket};

const MOST_SESSIONS: usize = 256;

pub struct Socket {
    folder: PathBuf,
    name: PathBuf,
    /// Stands in for a missing XDG_RUNTIME_DIR, and is removed with the session.
    private: Option<TempDir>,
}

impl Socket {
    pub fn bind(name: Option<&Path>) -> anyhow::Result<(Self, ListeningSocket)> {
        let given = env::var_os("XDG_RUNTIME_DIR")
            .map(PathBuf::from)
            .filter(|folder| folder.is_absolute() && is_usable(folder));
        let (folder, private) = match given {
            Some(folder) => (folder, None),
            None => {
                let private = tempfile::Builder::new()
                    .prefix("flipscope-")
                    .permissions(Permissions::from_mode(0o700))
                    .tempdir();
                let private = private.context("cannot make a folder for the socket; set XDG_RUNTIME_DIR")?;
                (private.path().to_owned(), Some(private))
            }
        };
        let numbered = (0..MOST_SESSIONS).map(|number| PathBuf::from(format!("flipscope-{number}")));
        let names: Vec<_> = name.map_or_else(|| numbered.collect(), |name| vec![name.to_owned()]);
        for name in names {
            let path = folder.join(&name);
            // Binding removes whatever is in the way.
            if path
                .symlink_metadata()
                .is_ok_and(|found| !std::os::unix::fs::FileTypeExt::is_socket(&found.file_type()))
            {
                bail!("{} exists and is not a socket; choose another --socket", path.display());
            }
            match ListeningSocket::bind_absolute(path.clone()) {
                Ok(listener) => return Ok((Self { folder, name, private }, listener)),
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
        if self.private.is_some() { self.folder.join(&self.name) } else { self.name.clone() }
    }

    /// Points a command here, and away from any other display.
    pub fn direct(&self, command: &mut Command) {
        command
            .env("XDG_RUNTIME_DIR", &self.folder)
            .env("WAYLAND_DISPLAY", &self.name)
            .env("XDG_SESSION_TYPE", "wayland");
        command.env_remove("DISPLAY").env_remove("WAYLAND_SOCKET");
    }
}

fn is_usable(folder: &Path) -> bool {
    folder.is_dir() && rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()
}
