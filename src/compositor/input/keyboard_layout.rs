//! Finds the user's keyboard layout: the `XKB_DEFAULT_*` variables, or else the system's setting.

use std::{env, fs};

use smithay::input::keyboard::XkbConfig;

/// Where Debian and systemd keep the setting. Both files hold shell assignments.
const CONFIG_FILES: [&str; 2] = ["/etc/default/keyboard", "/etc/vconsole.conf"];

/// An empty field is left to libxkbcommon, which reads the `XKB_DEFAULT_*` variables itself.
#[derive(Debug, Default, PartialEq)]
pub struct KeyboardLayout {
    model: String,
    layout: String,
    variant: String,
    options: String,
}

impl KeyboardLayout {
    pub fn from_system() -> Self {
        if env::var_os("XKB_DEFAULT_LAYOUT").is_some() {
            return Self::default();
        }
        let mut layouts = CONFIG_FILES
            .iter()
            .filter_map(|path| fs::read_to_string(path).ok())
            .map(|text| Self::parse(&text));
        layouts.find(|layout| !layout.layout.is_empty()).unwrap_or_default()
    }

    fn parse(text: &str) -> Self {
        let value = |name: &str| {
            let assigned =
                text.lines().rev().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix('='));
            assigned.unwrap_or_default().trim_matches(['"', '\'']).to_owned()
        };
        Self {
            model: value("XKBMODEL"),
            layout: value("XKBLAYOUT"),
            variant: value("XKBVARIANT"),
            options: value("XKBOPTIONS"),
        }
    }

    pub fn config(&self) -> XkbConfig<'_> {
        let options = Some(self.options.clone()).filter(|options| !options.is_empty());
        XkbConfig { rules: "", model: &self.model, layout: &self.layout, variant: &self.variant, options }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_system_file_is_parsed_with_its_quotes_and_comments() {
        let layout = KeyboardLayout::parse(
            "# XKBLAYOUT=fr\nXKBMODEL=\"pc105\"\nXKBLAYOUT=de\nXKBVARIANT='nodeadkeys'\nXKBOPTIONS=\"\"\n",
        );
        let config = layout.config();
        assert_eq!(
            (config.model, config.layout, config.variant, config.options),
            ("pc105", "de", "nodeadkeys", None)
        );
    }
}
