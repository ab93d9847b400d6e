//! The types of entry in a recording, one for each kind of line.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Calls, Fallback, Frame, GpuWork, PRODUCER, Sample, Stack};
use crate::timing::{Msc, Period, PresentMode, Refresh, Span, Time};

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
    /// A thread spent time in slow Vulkan calls.
    Calls(Calls),
    /// The state of a client's threads while a frame was overdue.
    Sample(Sample),
    /// A thread's call stack while a frame was overdue.
    Stack(Stack),
    /// A frame's time on the GPU.
    GpuWork(GpuWork),
    /// A fallback began after the start.
    Fallback(Fallback),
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
    /// The format version. See [`VERSION`].
    pub version: u32,
    /// The program and release that wrote the file.
    pub producer: String,
    /// The date and time of `start`, in RFC 3339. Simulations have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date: Option<String>,
    /// When recording began.
    pub start: Time,
    /// `CLOCK_BOOTTIME` minus `CLOCK_MONOTONIC` at `start`, to line up with system traces. Simulations have
    /// none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub boottime_offset: Option<Span>,
    /// `kms`, `nested`, `headless`, `observe` or `sim`.
    pub backend: String,
    /// `gles` or `pixman`. Simulations and `observe` have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renderer: Option<String>,
    /// The GPU that composed, or else the one that drove the display. Absent if there was none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<String>,
    /// That GPU's kernel driver and, with GLES, the driver in user space, each with its version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub driver: Option<String>,
    /// The kernel's release. Simulations have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel: Option<String>,
    /// The fallbacks that held from the start.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fallbacks: Vec<Fallback>,
    /// The name of the output that was recorded.
    pub output: String,
    /// Where flip times come from, unless a frame says otherwise.
    pub timestamps: Source,
    /// The display's mode at `start`.
    pub mode: Mode,
    /// The command that was run and its arguments. Empty if there was none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub command: Vec<String>,
    /// The options in force, by the name of their flag.
    #[serde(default)]
    pub settings: BTreeMap<String, String>,
    /// Which of `settings` are what-if switches, which ask the layer to change an app.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub what_if: Vec<String>,
}

impl Header {
    /// A header of the current version.
    pub fn new(backend: &str, timestamps: Source, mode: Mode, start: Time) -> Self {
        Self {
            format: FORMAT.to_owned(),
            version: VERSION,
            producer: PRODUCER.to_owned(),
            start,
            backend: backend.to_owned(),
            timestamps,
            mode,
            ..Self::default()
        }
    }
}

#[cfg(feature = "cli")]
impl Header {
    /// The backend of a recording that the proxy made.
    pub(crate) const OBSERVE: &str = "observe";

    /// Whether another compositor showed the frames, so that its latches are unknown.
    pub(crate) fn is_observed(&self) -> bool {
        self.backend == Self::OBSERVE
    }
}

/// Where a flip's time and sequence number came from.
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
    /// flipscope's own estimate, because the display gave no usable time.
    #[default]
    Estimated,
}

/// A display's size and timing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mode {
    /// The width in pixels.
    pub width: u32,
    /// The height in pixels.
    pub height: u32,
    /// The nominal timing, as the mode states it and not as measured.
    #[serde(flatten)]
    pub refresh: Refresh,
    /// Under adaptive refresh, the time between the ticks on which a frame can start. `refresh` is then the highest
    /// rate, and an MSC counts ticks.
    #[serde(rename = "tick_ps", skip_serializing_if = "Option::is_none")]
    pub tick: Option<Period>,
}

/// A surface whose frames are recorded. The client chooses the names, so they may hold any text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Surface {
    /// What [`Frame::surface`] refers to.
    pub id: u64,
    /// The window's app id, else the Vulkan application name, else the name of the process.
    pub app: String,
    /// The window's title. Absent if it has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// The client's process id. Absent if it is unknown, as in a simulation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
    /// The surface's Wayland role, such as `xdg_toplevel` or `subsurface`. Absent if it has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// For a subsurface, the role of the surface at the root of its tree. Absent if that has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root_role: Option<String>,
    /// Under `observe`: the name of the host's output that showed its latest frame.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    /// How many swapchain images the app cycles through. Absent unless the layer or the simulator gave the
    /// number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub images: Option<u32>,
    /// The image count that the app itself asked for. Only under a what-if switch that replaces it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app_images: Option<u32>,
    /// The present mode that the app itself asked for. Only under a what-if switch that replaces it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub app_present_mode: Option<PresentMode>,
    /// Why the client runs without the layer. Absent if it has the layer, or has loaded no Vulkan driver.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub missing_layer: Option<MissingLayer>,
}

/// Why a process that has loaded a Vulkan driver runs without flipscope's layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MissingLayer {
    /// `FLIPSCOPE_NO_LAYER` is set.
    Disabled,
    /// Its environment lacks `FLIPSCOPE_LAYER`.
    NotEnabled,
    /// It is built for another CPU architecture than the layer.
    OtherArchitecture,
    /// The layer is enabled, but the Vulkan loader did not load it.
    NotLoaded,
    /// The layer is loaded, but has not connected to flipscope.
    Inactive,
}

/// A change of mode or a jump of the vblank clock. Vblanks before it do not predict those after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModeChange {
    /// When the change was noticed.
    pub time: Time,
    /// The mode from now on. It is unchanged if only the clock jumped.
    pub mode: Mode,
}

/// The timing of an input event. Which key or button it was is never recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Input {
    /// The id of the [`Surface`] that it was sent to.
    pub surface: u64,
    /// The class of device.
    pub kind: InputKind,
    /// When the device reported it.
    pub time: Time,
    /// When it was sent to the client.
    pub delivered: Time,
    /// Whether the client has no object for that class of device, and so got no event.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unheard: bool,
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
    /// Generated by flipscope, with no device.
    #[default]
    Synthetic,
}

/// An injected fault. It is the ground truth for causes, so the analysis never reads it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fault {
    /// Its name in `--inject`.
    pub kind: String,
    /// When it was injected.
    pub time: Time,
    /// Always `None` in recordings that flipscope writes: a fault is placed by its `time`. A value in a file
    /// from another writer is read and written back, but is not used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub msc: Option<Msc>,
    /// The size of the fault: the delay that it added or, for `past-target`, how far back the target was. It
    /// is one period for `missed-flip`, and absent for `rate`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amount: Option<Span>,
}

/// Marks where entries were dropped, because the recorder fell behind or a write failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Loss {
    /// How many entries are missing.
    pub entries: u64,
}

/// Marks that the session ended normally.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct End {
    /// When the session ended.
    pub time: Time,
}
