//! The kinds of line in a recording.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Frame;
use crate::timing::{Msc, Refresh, Span, Time};

/// The value of [`Header::format`].
pub const FORMAT: &str = "flipscope-recording";
/// The format version that this release writes.
pub const VERSION: u32 = 1;

/// One line of a recording.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(
    clippy::large_enum_variant,
    reason = "nearly every entry is a frame, and a box would allocate on the flip path"
)]
pub enum Entry {
    /// The first line.
    Header(Header),
    /// Describes a surface, before its first frame and again when the description changes.
    Surface(Surface),
    /// One frame. A surface's frames come in commit order.
    Frame(Frame),
    /// The display's mode changed, or its clock jumped.
    Mode(ModeChange),
    /// An input event reached a client.
    Input(Input),
    /// A fault was injected.
    Fault(Fault),
    /// Entries are missing here.
    Loss(Loss),
    /// The last line of a finished recording.
    End(End),
}

impl Entry {
    /// Writes the entry as one line.
    pub fn write_line(&self, mut output: impl std::io::Write) -> std::io::Result<()> {
        serde_json::to_writer(&mut output, self)?;
        output.write_all(b"\n")
    }
}

/// What was recorded, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Header {
    /// Always [`FORMAT`].
    pub format: String,
    /// The format version.
    pub version: u32,
    /// The program and release that wrote the file.
    pub producer: String,
    /// The date and time of `start`, in RFC 3339. Simulations have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date: Option<String>,
    /// When recording began.
    pub start: Time,
    /// `CLOCK_BOOTTIME` minus `CLOCK_MONOTONIC` at `start`, to line up with system traces.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub boottime_offset: Option<Span>,
    /// `kms`, `nested`, `headless` or `sim`.
    pub backend: String,
    /// `gles` or `pixman`. Simulations have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renderer: Option<String>,
    /// The name of the output.
    pub output: String,
    /// Where flip times come from, unless a frame says otherwise.
    pub timestamps: Source,
    /// The display's mode at `start`.
    pub mode: Mode,
    /// The command that was run, if any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub command: Vec<String>,
    /// The options in force, by the name of their flag.
    #[serde(default)]
    pub settings: BTreeMap<String, String>,
}

impl Header {
    /// A header of the current version.
    pub fn new(backend: &str, timestamps: Source, mode: Mode, start: Time) -> Self {
        Self {
            format: FORMAT.to_owned(),
            version: VERSION,
            producer: concat!("flipscope ", env!("CARGO_PKG_VERSION")).to_owned(),
            start,
            backend: backend.to_owned(),
            timestamps,
            mode,
            ..Self::default()
        }
    }
}

/// Who vouches for a flip's time and sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Source {
    /// The kernel's page-flip event.
    Kernel,
    /// The host compositor's presentation feedback.
    Host,
    /// A simulated display.
    Simulated,
    /// Nobody: the display gave no usable time, so this is flipscope's estimate.
    #[default]
    Estimated,
}

/// A display's size and timing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mode {
    /// In pixels.
    pub width: u32,
    /// In pixels.
    pub height: u32,
    /// The nominal timing.
    #[serde(flatten)]
    pub refresh: Refresh,
}

/// Whose frames these are. The client chooses the names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Surface {
    /// What [`Frame::surface`] refers to.
    pub id: u64,
    /// The window's app id, else the Vulkan application name, else the name of the process.
    pub app: String,
    /// The window's title.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// The client's process id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    /// The surface's Wayland role, such as `xdg_toplevel` or `subsurface`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// How many swapchain images the app cycles through.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub images: Option<u32>,
}

/// From here on, earlier vblanks no longer predict later ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModeChange {
    /// When the change was noticed.
    pub time: Time,
    /// The mode from now on. It is unchanged if only the clock jumped.
    pub mode: Mode,
}

/// When input came. Which key or button it was is never recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    /// The surface that it was sent to.
    pub surface: u64,
    /// The class of device.
    pub kind: InputKind,
    /// When the device reported it.
    pub time: Time,
    /// When it was sent to the client.
    pub delivered: Time,
}

/// A class of input device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum InputKind {
    /// A keyboard.
    Key,
    /// A mouse, touchpad or tablet.
    Pointer,
    /// Made up by flipscope.
    #[default]
    Synthetic,
}

/// An injected fault. It is the ground truth for causes, so working out a cause never looks at it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fault {
    /// Its name in `--inject`.
    pub kind: String,
    /// When it struck.
    pub time: Time,
    /// The vblank that it struck.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msc: Option<Msc>,
    /// How much delay it added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amount: Option<Span>,
}

/// Entries that were dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Loss {
    /// How many.
    pub entries: u64,
}

/// The session ended in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct End {
    /// When.
    pub time: Time,
}
