//! The record of a fallback: something that the machine could not do, and that changes what is measured.

use serde::{Deserialize, Serialize};

use crate::timing::Time;

/// Something that the machine could not do, so that frames took another path or were measured less well.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fallback {
    /// Which one, such as `software_rendering` or `no_tearing`. Later releases may add names.
    pub name: String,
    /// Its cause and its effect, for people.
    pub detail: String,
    /// When it began. Absent if it held from the start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<Time>,
}

#[cfg(feature = "cli")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FallbackKind {
    NoDisplay,
    FirmwareFramebuffer,
    SoftwareRendering,
    ReadBack,
    NoFences,
    NoExplicitSync,
    NoScanout,
    NoPlanes,
    NoTearing,
    NoVariableRefresh,
    VariableRefreshFailed,
    NoVblanks,
    EstimatedTimes,
    SoftwareTimes,
    HiddenGlobals,
    OlderGlobals,
    SandboxSocket,
    NoXwayland,
    XwaylandExited,
    X11Unjoined,
}

#[cfg(feature = "cli")]
impl Fallback {
    pub(crate) fn is(&self, kind: FallbackKind) -> bool {
        self.name == kind.name()
    }
}

#[cfg(feature = "cli")]
impl FallbackKind {
    fn name(self) -> &'static str {
        match self {
            Self::NoDisplay => "no_display",
            Self::FirmwareFramebuffer => "firmware_framebuffer",
            Self::SoftwareRendering => "software_rendering",
            Self::ReadBack => "read_back",
            Self::NoFences => "no_fences",
            Self::NoExplicitSync => "no_explicit_sync",
            Self::NoScanout => "no_scanout",
            Self::NoPlanes => "no_planes",
            Self::NoTearing => "no_tearing",
            Self::NoVariableRefresh => "no_variable_refresh",
            Self::VariableRefreshFailed => "variable_refresh_failed",
            Self::NoVblanks => "no_vblanks",
            Self::EstimatedTimes => "estimated_times",
            Self::SoftwareTimes => "software_times",
            Self::HiddenGlobals => "hidden_globals",
            Self::OlderGlobals => "older_globals",
            Self::SandboxSocket => "sandbox_socket",
            Self::NoXwayland => "no_xwayland",
            Self::XwaylandExited => "xwayland_exited",
            Self::X11Unjoined => "x11_unjoined",
        }
    }

    pub fn because(self, detail: impl Into<String>) -> Fallback {
        Fallback { name: self.name().to_owned(), detail: detail.into(), time: None }
    }

    /// The fallback of each row whose condition holds.
    pub fn those_that_apply<'a>(rows: impl IntoIterator<Item = (bool, Self, &'a str)>) -> Vec<Fallback> {
        rows.into_iter().filter(|row| row.0).map(|(_, kind, detail)| kind.because(detail)).collect()
    }
}
