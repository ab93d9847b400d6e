//! Steam starts a launch option with no terminal, in a folder of the game's choice. So the recording, and all that
//! flipscope prints, go to a folder of the user's.
//! <https://gitlab.steamos.cloud/steamrt/steam-runtime-tools/-/blob/main/docs/steam-compat-tool-interface.md>

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::SystemTime;
use std::{env, io};

use crate::recorder::Destination;

/// The second is set for a game that was added to Steam from outside, too.
const APP_ID_VARIABLES: [&str; 2] = ["SteamAppId", "STEAM_COMPAT_APP_ID"];
/// In the home folder.
const FOLDER: &str = "flipscope";

/// The text file and its path.
static LOG: OnceLock<(File, PathBuf)> = OnceLock::new();

/// Opens the text file if Steam has started flipscope to record a game. Call before the command line is parsed, so that
/// a mistake in it is reported there too.
pub fn start_log() -> io::Result<()> {
    let records = env::args_os().nth(1).is_some_and(|word| word == "run" || word == "observe");
    let app_id = APP_ID_VARIABLES.iter().find_map(|name| env::var(name).ok()?.parse::<u64>().ok());
    let Some((app_id, home)) = app_id.filter(|_| records).zip(env::home_dir()) else { return Ok(()) };
    let folder = home.join(FOLDER);
    fs::create_dir_all(&folder)?;
    let prefix = folder.join(format!("steam-{app_id}"));
    let mut destination = Destination::dated(&prefix, SystemTime::now(), "txt").map_err(io::Error::other)?;
    let _ = LOG.set((destination.open()?, destination.path));
    Ok(())
}

pub fn log(text: &str) {
    if let Some((file, _)) = LOG.get() {
        let _ = (&*file).write_all(text.as_bytes());
    }
}

/// Under Steam, the text file, beside which the recording goes by default.
pub fn log_path() -> Option<&'static Path> {
    LOG.get().map(|(_, path)| path.as_path())
}
