//! `flipscope outputs`: lists each DRM device's capabilities, connectors and modes.

use std::fmt::Write as _;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;
use clap::Args;
use smithay::reexports::drm::DriverCapability;

use super::stdio;
use crate::backend::{Card, Connector, why_not_atomic};

const EXAMPLES: &str = "\
Examples:
  flipscope outputs
  flipscope outputs --device /dev/dri/card1";

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct OutputsArgs {
    /// List only this DRM device
    #[arg(long, value_name = "PATH")]
    device: Option<PathBuf>,
}

impl OutputsArgs {
    pub fn execute(&self) -> anyhow::Result<ExitCode> {
        let paths = self.device.clone().map_or_else(Card::paths, |device| vec![device]);
        if paths.is_empty() {
            bail!("there is no DRM device in /dev/dri; `flipscope run` still works nested or headless");
        }
        let mut text = String::new();
        let mut failures = Vec::new();
        for path in &paths {
            match Card::open_without_seat(path) {
                // A card that can only render has no connectors to ask for.
                Ok(card) => describe(&card, &card.connectors(true).unwrap_or_default(), &mut text)?,
                Err(error) => failures.push(format!("{}: {error}", path.display())),
            }
        }
        if failures.len() == paths.len() {
            bail!(
                "cannot read {}; name a card in /dev/dri, and log in at the console or join the video group",
                failures.join("; ")
            );
        }
        text.extend(failures.iter().map(|failure| format!("{failure}\n")));
        stdio::print(text)?;
        Ok(ExitCode::SUCCESS)
    }
}

fn describe(card: &Card, connectors: &[Connector], text: &mut String) -> std::fmt::Result {
    let capabilities = [
        ("atomic modesetting", card.is_atomic),
        ("async flips", card.has_capability(DriverCapability::AtomicASyncPageFlip)),
        ("explicit sync", card.has_capability(DriverCapability::TimelineSyncObj)),
        ("modifiers", card.has_capability(DriverCapability::AddFB2Modifiers)),
    ];
    let capabilities = capabilities.map(|(name, has)| format!("{}{name}", if has { "" } else { "no " }));
    writeln!(text, "{} ({}): {}", card.path.display(), card.driver, capabilities.join(", "))?;
    if !card.is_atomic {
        writeln!(text, "  {}", why_not_atomic(&card.driver))?;
    }
    for connector in connectors {
        let state = match (connector.is_connected(), connector.is_vrr_capable(), connector.refresh_range) {
            (false, ..) => "disconnected".to_owned(),
            (true, false, _) => "connected, no VRR".to_owned(),
            (true, true, None) => "connected, VRR".to_owned(),
            (true, true, Some(range)) => {
                format!("connected, VRR {:.0}-{:.0} Hz", range.longest.as_hz(), range.shortest.as_hz())
            }
        };
        writeln!(text, "  {}: {state}", connector.name)?;
        for mode in connector.modes.iter().filter(|_| connector.is_connected()) {
            let period = mode.period().span().as_millis_f64();
            let blanking = mode.blanking().as_millis_f64();
            let mark = if mode.is_preferred() { "  preferred" } else { "" };
            writeln!(
                text,
                "    {:<20} period {period:9.6} ms, blanking {blanking:.3} ms{mark}",
                mode.name()
            )?;
        }
    }
    Ok(())
}
