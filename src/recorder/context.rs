//! The entries that later frames depend on, kept for when the lines around them are dropped.

use std::collections::BTreeMap;

use crate::record::{Entry, ModeChange, Surface};

const MOST_SURFACES: usize = 1_024;

#[derive(Default)]
pub struct Context {
    mode: Option<ModeChange>,
    surfaces: BTreeMap<u64, Surface>,
}

impl Context {
    pub fn note(&mut self, entry: &Entry) {
        match entry {
            Entry::Mode(change) => self.mode = Some(*change),
            Entry::Surface(surface) => {
                self.surfaces.insert(surface.id, surface.clone());
                // The first surfaces tend to be the long-lived ones, and the last are the current ones.
                if self.surfaces.len() > MOST_SURFACES {
                    let middle = self.surfaces.keys().nth(MOST_SURFACES / 4).copied();
                    middle.and_then(|id| self.surfaces.remove(&id));
                }
            }
            _ => {}
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.mode.map(Entry::Mode).into_iter().chain(self.surfaces.values().cloned().map(Entry::Surface))
    }
}
