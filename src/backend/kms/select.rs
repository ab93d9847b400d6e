//! Chooses the DRM device and the connector to use.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};

use super::card::{Card, Connector};
use super::seat::KmsSeat;
use crate::backend::BackendOptions;

/// The devices to try, starting with the one that showed the boot screen.
pub fn candidate_paths(options: &BackendOptions) -> anyhow::Result<Vec<PathBuf>> {
    let mut paths = match &options.device {
        None => Card::paths(),
        Some(given) => {
            let found =
                given.canonicalize().or_else(|_| PathBuf::from("/dev/dri").join(given).canonicalize());
            vec![found.map_err(|_| {
                anyhow!("there is no DRM device {}; see `flipscope outputs`", given.display())
            })?]
        }
    };
    if paths.is_empty() {
        bail!("there is no DRM device in /dev/dri; use --backend headless or --backend nested");
    }
    paths.sort_by_key(|path| !Card::is_boot_card(path));
    Ok(paths)
}

/// Opens the first card that has a suitable connector.
pub fn open_card(
    seat: &mut KmsSeat,
    paths: &[PathBuf],
    options: &BackendOptions,
) -> anyhow::Result<(Card, Connector)> {
    let mut reasons = Vec::new();
    for path in paths {
        let mut open = || {
            let card = Card::new(seat.open_device(path).context("the seat will not open it")?, path)
                .context("it is not a DRM device")?;
            anyhow::ensure!(card.is_atomic, "its driver, {}, has no atomic modesetting", card.driver);
            let connector = choose_connector(&card, options, None)?;
            Ok((card, connector))
        };
        match open() {
            Ok(found) => return Ok(found),
            Err(error) => reasons.push(format!("{}: {error:#}", path.display())),
        }
    }
    bail!("{}; see `flipscope outputs`", reasons.join("; "))
}

/// The connector that `--connector` names, else `current` while it is connected, else the one that ranks
/// best.
pub fn choose_connector(
    card: &Card,
    options: &BackendOptions,
    current: Option<&str>,
) -> anyhow::Result<Connector> {
    let mut connectors = card.connectors(true).context("it cannot drive a display")?;
    if let Some(wanted) = &options.connector {
        let names: Vec<_> = connectors.iter().map(|connector| connector.name.clone()).collect();
        connectors.retain(|connector| connector.name.eq_ignore_ascii_case(wanted));
        anyhow::ensure!(!connectors.is_empty(), "it has no connector {wanted}, only {}", names.join(", "));
    }
    let connected = connectors.into_iter().filter(Connector::is_connected);
    connected
        .min_by_key(|connector| (Some(&*connector.name) != current, connector.rank()))
        .context("no monitor is connected")
}
