//! `flipscope install-layer`: installs or removes the Vulkan layer for apps that flipscope does not start.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use super::stdio::print_to_stderr;
use crate::layer::install::Installation;

pub const EXAMPLES: &str = "\
Examples:
  flipscope install-layer
  flipscope run --socket scope  # then, from another terminal or an IDE:
  FLIPSCOPE_LAYER=1 WAYLAND_DISPLAY=scope ./game
  sudo flipscope install-layer --data-dir /usr/local/share
  flipscope install-layer --uninstall";

#[derive(Args)]
pub struct InstallLayerArgs {
    /// Remove the installed layer
    #[arg(long, alias = "remove")]
    uninstall: bool,
    /// A data folder that the Vulkan loader searches [default: $XDG_DATA_HOME or ~/.local/share]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl InstallLayerArgs {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let installation = Installation::new(self.data_dir.as_deref())?;
        let manifest = installation.manifest();
        let message = if self.uninstall {
            let was_installed = installation.uninstall()?;
            if was_installed {
                format!("Removed {} and its library\n", manifest.display())
            } else {
                format!("Nothing to remove: there is no {}\n", manifest.display())
            }
        } else {
            installation.install()?;
            format!(
                "Installed {}\nApps load it only with {}; give them flipscope's socket in WAYLAND_DISPLAY.\n",
                manifest.display(),
                Installation::enabling_assignment()
            )
        };
        print_to_stderr(&message);
        Ok(ExitCode::SUCCESS)
    }
}
