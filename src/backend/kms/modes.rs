//! Display modes: their exact timing, and the choice among them.

use anyhow::anyhow;
use drm_ffi::{DRM_MODE_FLAG_DBLSCAN, DRM_MODE_FLAG_INTERLACE, DRM_MODE_TYPE_PREFERRED, drm_mode_modeinfo};

use crate::render::Size;
use crate::scenario::values::{ModeRequest, RateRange};
use crate::timing::{Period, Span};

/// A requested rate matches a mode within this fraction, so that 60 selects 59.95 Hz where there is no 60 Hz
/// mode.
const RATE_TOLERANCE: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DrmMode(pub drm_mode_modeinfo);

impl DrmMode {
    pub fn size(&self) -> (u32, u32) {
        (self.0.hdisplay.into(), self.0.vdisplay.into())
    }

    /// `size`, as the type that scenes and planes use.
    pub fn output_size(&self) -> Size {
        (i32::from(self.0.hdisplay), i32::from(self.0.vdisplay)).into()
    }

    pub fn is_preferred(&self) -> bool {
        self.0.type_ & DRM_MODE_TYPE_PREFERRED != 0
    }

    pub fn is_interlaced(&self) -> bool {
        self.0.flags & DRM_MODE_FLAG_INTERLACE != 0
    }

    /// The refresh period, computed from the pixel clock and the totals because `vrefresh` is rounded to
    /// whole hertz.
    pub fn period(&self) -> Period {
        let scans =
            u128::from(self.0.vscan.max(1)) * if self.0.flags & DRM_MODE_FLAG_DBLSCAN == 0 { 1 } else { 2 };
        let pixels = u128::from(self.0.htotal) * u128::from(self.0.vtotal) * scans;
        let kilohertz = u128::from(self.0.clock.max(1)) * if self.is_interlaced() { 2 } else { 1 };
        Period::from_picos(((pixels * 1_000_000_000 + kilohertz / 2) / kilohertz) as u64)
    }

    /// The time from the start of a vblank to the first pixel out.
    /// <https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking>
    pub fn blanking(&self) -> Span {
        let lines = self.0.vtotal.saturating_sub(self.0.vdisplay);
        self.period().span() * lines.into() / self.0.vtotal.max(1).into()
    }

    pub fn name(&self) -> String {
        let (width, height) = self.size();
        let interlace = if self.is_interlaced() { "i" } else { "" };
        format!("{width}x{height}{interlace}@{:.3}", self.period().as_hz())
    }
}

/// Chooses the preferred mode by default. A size alone selects the fastest mode of that size, and a rate
/// alone keeps the preferred size.
pub fn choose(modes: &[DrmMode], request: ModeRequest) -> anyhow::Result<DrmMode> {
    let preferred = modes.iter().find(|mode| mode.is_preferred()).or(modes.first());
    let size = request.size.or(preferred.map(DrmMode::size));
    let modes_of_size = || modes.iter().filter(|mode| Some(mode.size()) == size);
    let chosen = match request.period {
        None if request.size.is_none() => preferred,
        None => modes_of_size().min_by_key(|mode| (mode.is_interlaced(), mode.period())),
        Some(period) => {
            let distance = |mode: &DrmMode| mode.period().as_picos().abs_diff(period.as_picos());
            let within_tolerance = modes_of_size()
                .filter(|mode| distance(mode) as f64 <= period.as_picos() as f64 * RATE_TOLERANCE);
            within_tolerance.min_by_key(|mode| (mode.is_interlaced(), distance(mode)))
        }
    };
    chosen.copied().ok_or_else(|| {
        let mut suggestions: Vec<_> = modes_of_size().map(DrmMode::name).collect();
        if suggestions.is_empty() {
            suggestions.extend(preferred.map(DrmMode::name));
        }
        anyhow!("it has no such mode; try {}, or see `flipscope outputs`", suggestions.join(", "))
    })
}

/// The range of refresh rates in an EDID's display range limits descriptor.
pub fn edid_range(edid: &[u8]) -> Option<RateRange> {
    let limits = edid.get(54..126)?.chunks_exact(18).find(|descriptor| descriptor[..4] == [0, 0, 0, 0xfd])?;
    // Byte 4 has a flag for each end of the range that adds 255 Hz to it.
    let rate =
        |index: usize, flag: u8| f64::from(limits[index]) + if limits[4] & flag == 0 { 0.0 } else { 255.0 };
    let low = rate(5, 1);
    let high = rate(6, 2);
    (low > 0.0 && low < high)
        .then(|| RateRange { shortest: Period::from_hz(high), longest: Period::from_hz(low) })
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::scenario::values;

    /// 1920x1080 with the totals of CTA-861.
    pub fn full_hd(clock: u32) -> DrmMode {
        DrmMode(drm_mode_modeinfo {
            clock,
            hdisplay: 1920,
            htotal: 2200,
            vdisplay: 1080,
            vtotal: 1125,
            ..Default::default()
        })
    }

    #[test]
    fn the_period_comes_from_the_pixel_clock() {
        assert_eq!(full_hd(148_500).period(), Period::from_picos(16_666_666_667));
        assert_eq!(full_hd(148_352).period(), Period::from_picos(16_683_293_788));
        assert_eq!(full_hd(148_500).blanking(), Span::from_nanos(666_666));
        let interlaced = DrmMode(drm_mode_modeinfo { flags: DRM_MODE_FLAG_INTERLACE, ..full_hd(74_250).0 });
        assert_eq!(interlaced.name(), "1920x1080i@60.000");
    }

    #[test]
    fn the_nearest_mode_is_chosen() {
        let preferred = DrmMode(drm_mode_modeinfo { type_: DRM_MODE_TYPE_PREFERRED, ..full_hd(148_500).0 });
        let modes = [full_hd(148_352), preferred, full_hd(356_400)];
        let chosen = |text| {
            choose(&modes, values::mode(text).unwrap())
                .map(|mode| mode.name())
                .map_err(|error| error.to_string())
        };
        assert_eq!(choose(&modes, ModeRequest::default()).unwrap(), preferred);
        assert_eq!(chosen("59.94").unwrap(), "1920x1080@59.940");
        assert_eq!(chosen("1920x1080").unwrap(), "1920x1080@144.000");
        assert!(chosen("120").unwrap_err().contains("1920x1080@144.000"));
        assert!(chosen("640x480").unwrap_err().contains("try 1920x1080@60.000"));
    }

    #[test]
    fn a_range_above_255_hz_is_read() {
        let mut edid = [1; 128];
        edid[72..79].copy_from_slice(&[0, 0, 0, 0xfd, 2, 48, 105]);
        assert_eq!(edid_range(&edid), values::rate_range("48-360").ok());
        assert_eq!(edid_range(&edid[..100]), None);
    }
}
