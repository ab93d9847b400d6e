//! The latest mode, surface and fallback entries. Later frames depend on them, so they are kept when lines are dropped.

use std::collections::BTreeMap;

use crate::record::{Entry, Fallback, ModeChange, Surface};

const MAX_SURFACES: usize = 1_024;

#[derive(Default)]
pub struct Descriptions {
    mode: Option<ModeChange>,
    surfaces: BTreeMap<u64, Surface>,
    fallbacks: BTreeMap<String, Fallback>,
}

impl Descriptions {
    /// Keeps `entry` if it describes the mode, a surface or a fallback.
    pub fn update(&mut self, entry: &Entry) {
        match entry {
            Entry::Mode(change) => self.mode = Some(*change),
            Entry::Surface(surface) => {
                self.surfaces.insert(surface.id, surface.clone());
                // Drop one from the middle: the first surfaces tend to be long-lived, the last are current.
                if self.surfaces.len() > MAX_SURFACES
                    && let Some(&id) = self.surfaces.keys().nth(MAX_SURFACES / 4)
                {
                    self.surfaces.remove(&id);
                }
            }
            Entry::Fallback(fallback) => _ = self.fallbacks.insert(fallback.name.clone(), fallback.clone()),
            _ => {}
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let fallbacks = self.fallbacks.values().cloned().map(Entry::Fallback);
        let surfaces = self.surfaces.values().cloned().map(Entry::Surface);
        self.mode.map(Entry::Mode).into_iter().chain(fallbacks).chain(surfaces)
    }
}
