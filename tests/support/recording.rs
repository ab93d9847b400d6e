//! A whole recording in memory.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use flipscope::record::{Entry, Frame, Header, Surface};

use super::flipscope_path;

/// Read more strictly than the program does: every line must be a known entry.
pub struct Recording {
    pub entries: Vec<Entry>,
}

impl Recording {
    pub fn read(path: &Path) -> Self {
        let text =
            std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error} in {line}"));
        Self { entries: text.lines().map(parse).collect() }
    }

    /// What `flipscope report --format json` gives.
    pub fn summary(&self) -> serde_json::Value {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        let mut text = Vec::new();
        self.entries.iter().for_each(|entry| entry.write_line(&mut text).unwrap());
        file.write_all(&text).unwrap();
        let output =
            Command::new(flipscope_path()).args(["report", "--format", "json"]).arg(file.path()).output();
        serde_json::from_slice(&output.unwrap().stdout).unwrap()
    }

    pub fn header(&self) -> &Header {
        match self.entries.first() {
            Some(Entry::Header(header)) => header,
            other => panic!("the recording starts with {other:?}"),
        }
    }

    pub fn surfaces(&self) -> impl Iterator<Item = &Surface> {
        self.entries.iter().filter_map(|entry| match entry {
            Entry::Surface(surface) => Some(surface),
            _ => None,
        })
    }

    pub fn frames(&self) -> impl Iterator<Item = &Frame> {
        self.entries.iter().filter_map(|entry| match entry {
            Entry::Frame(frame) => Some(frame),
            _ => None,
        })
    }

    /// The frames of the surfaces whose app name contains `app`.
    pub fn frames_of(&self, app: &str) -> Vec<Frame> {
        let ids: Vec<_> = self.surfaces().filter(|it| it.app.contains(app)).map(|it| it.id).collect();
        self.frames().filter(|frame| ids.contains(&frame.surface)).copied().collect()
    }
}
