//! Chooses between the host's Mesa and the rig's, and declares a test for each.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use super::rig;

/// Declares the tests `NAME::host_mesa` and `NAME::current_mesa` for each function `NAME(Mesa)`.
#[macro_export]
macro_rules! test_on_each_mesa {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use $crate::support::mesa::Mesa;

            #[test]
            fn host_mesa() {
                super::$name(Mesa::Host);
            }

            #[test]
            fn current_mesa() {
                super::$name(Mesa::Current);
            }
        }
    )+};
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mesa {
    /// The Mesa of the system that the test runs on, which may be the guest.
    Host,
    /// The Mesa in the rig's tree.
    Current,
}

impl Mesa {
    /// The root of the file system that has this Mesa and its validation layer.
    pub fn root(self) -> &'static Path {
        match self {
            Self::Host => Path::new("/"),
            Self::Current => rig::tree(),
        }
    }

    /// A command that runs `program` on this Mesa. Only lavapipe is loaded, as loading every driver is slow.
    pub fn command(self, program: impl AsRef<OsStr>) -> Command {
        let mut command = match self {
            Self::Host => Command::new(program),
            Self::Current => rig::with_current_mesa(program),
        };
        if let Some(manifest) = self.lavapipe_manifest() {
            command.env("VK_ICD_FILENAMES", manifest);
        }
        command
    }

    /// The path at which a program on this Mesa sees lavapipe's manifest.
    fn lavapipe_manifest(self) -> Option<PathBuf> {
        let folder = Path::new("usr/share/vulkan/icd.d");
        let known_names = ["lvp_icd.json".to_owned(), format!("lvp_icd.{}.json", env::consts::ARCH)];
        let mut names = fs::read_dir(self.root().join(folder)).ok()?.map(|entry| entry.unwrap().file_name());
        let name = names.find(|name| known_names.iter().any(|known| name == known.as_str()))?;
        Some(Path::new("/").join(folder).join(name))
    }
}
