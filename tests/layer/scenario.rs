//! Runs a piece of a test as a Vulkan app under `flipscope run`.
//!
//! The app is this same test, started again with a variable that says which scenario to play. So
//! what a test does before its scenarios, it does in the app as well.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::{env, fs, thread};

use flipscope::record::Frame;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Finished, Session, flipscope_path, guest, rig};

const ROLE: &str = "LAYER_TEST_SCENARIO";
const REPORT: &str = "the app reports: ";
const VALIDATION_MANIFEST: &str = "usr/share/vulkan/explicit_layer.d/VkLayer_khronos_validation.json";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mesa {
    Host,
    Current,
}

/// Where Khronos's validation layer is, seen from ours.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validation {
    Above,
    Below,
    Off,
}

pub struct Scenario {
    name: String,
    arguments: Vec<String>,
    environment: Vec<(String, OsString)>,
    app_environment: Vec<String>,
    newest: bool,
    plain_handles: bool,
    validation: Vec<Validation>,
}

/// Whether this process is the app.
pub fn is_app() -> bool {
    env::var_os(ROLE).is_some()
}

/// Plays `app` and exits, if this process was started for the scenario of this name.
pub fn play<T: Serialize>(name: &str, app: impl FnOnce() -> T) {
    if env::var(ROLE).is_ok_and(|role| role == name) {
        println!("\n{REPORT}{}", serde_json::to_string(&app()).unwrap());
        process::exit(0);
    }
}

/// The words of a command that starts the current test again as the app of a scenario.
pub fn app_command(name: &str) -> Vec<String> {
    let (program, test) = (env::current_exe().unwrap(), thread::current().name().unwrap().to_owned());
    let words =
        ["env", &format!("{ROLE}={name}"), program.to_str().unwrap(), "--exact", &test, "--nocapture"];
    words.map(String::from).into()
}

/// What the app returned, from its output.
pub fn report<T: DeserializeOwned>(output: &str) -> T {
    let line = output.lines().find_map(|line| line.strip_prefix(REPORT));
    serde_json::from_str(line.unwrap_or_else(|| panic!("the app did not finish:\n{output}"))).unwrap()
}

pub fn complaints(output: &str) -> bool {
    ["Validation Error", "Validation Warning", "VUID-"].iter().any(|mark| output.contains(mark))
}

impl Mesa {
    pub fn all() -> Vec<Self> {
        if guest::is_inside() || rig::tree().is_none() {
            vec![Self::Host]
        } else {
            vec![Self::Host, Self::Current]
        }
    }

    pub fn command(self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        match self {
            Self::Host => Command::new(program),
            Self::Current => rig::with_current_mesa(program).unwrap(),
        }
    }

    fn validation_manifest(self) -> Value {
        let root = if self == Self::Host { Path::new("/") } else { rig::tree().unwrap() };
        serde_json::from_slice(&fs::read(root.join(VALIDATION_MANIFEST)).expect("vulkan-validationlayers"))
            .unwrap()
    }

    /// Whether its validation layer has heard of VK_EXT_present_timing.
    fn knows_newest(self) -> bool {
        let manifest = self.validation_manifest();
        let patch = manifest["layer"]["api_version"].as_str().unwrap().rsplit('.').next().unwrap();
        patch.parse::<u32>().unwrap() >= 335
    }

    /// Sets up validation for what `command` starts, with the help of files in `folder`.
    pub fn validate(self, command: &mut Command, validation: Validation, folder: &Path) {
        match validation {
            Validation::Off => {}
            // Explicit layers come after implicit ones such as ours.
            Validation::Below => drop(command.env("VK_INSTANCE_LAYERS", "VK_LAYER_KHRONOS_validation")),
            // Among implicit layers, those in a configuration folder come first.
            Validation::Above => {
                let system = &self.validation_manifest()["layer"];
                let layer = json!({
                    "name": "VK_LAYER_KHRONOS_validation_above",
                    "type": "GLOBAL",
                    "library_path": system["library_path"],
                    "api_version": system["api_version"],
                    "implementation_version": "1",
                    "description": "validation, as an implicit layer",
                    "disable_environment": { "NO_VALIDATION_ABOVE": "1" },
                });
                let layers = folder.join("vulkan/implicit_layer.d");
                fs::create_dir_all(&layers).unwrap();
                let manifest = json!({ "file_format_version": "1.2.0", "layer": layer });
                fs::write(layers.join("validation.json"), manifest.to_string()).unwrap();
                command.env("XDG_CONFIG_HOME", folder);
            }
        }
    }
}

impl Scenario {
    /// The name need only differ from those of the same test's other scenarios.
    pub fn new(name: impl ToString) -> Self {
        let (arguments, environment, app_environment) = Default::default();
        let validation = vec![Validation::Above, Validation::Below];
        Self {
            name: name.to_string(),
            arguments,
            environment,
            app_environment,
            newest: false,
            plain_handles: false,
            validation,
        }
    }

    /// Options for `flipscope run`.
    pub fn options(mut self, options: &str) -> Self {
        self.arguments.extend(options.split_whitespace().map(String::from));
        self
    }

    pub fn env(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// A variable for the app alone, which overrides what flipscope sets.
    pub fn app_env(mut self, name: &str, value: &str) -> Self {
        self.app_environment.push(format!("{name}={value}"));
        self
    }

    /// The app does things that an old validation layer would take for mistakes.
    pub fn newest(self) -> Self {
        Self { newest: true, ..self }
    }

    /// The app uses the frame counter, whose swapchain handles a layer above ours must leave as they are.
    pub fn frame_counter(self) -> Self {
        Self { plain_handles: true, ..self }
    }

    pub fn validation(self, validation: &[Validation]) -> Self {
        Self { validation: validation.into(), ..self }
    }

    /// Runs `app` headless on each Mesa, with validation in each place, and has `check` look at what it
    /// returned and at the recorded frames.
    pub fn run<T: Serialize + DeserializeOwned>(self, app: impl FnOnce() -> T, check: impl Fn(T, &[Frame])) {
        self.each(app, |validation, finished| {
            assert!(
                !complaints(&finished.output),
                "validation {validation:?} complains:\n{}",
                finished.output
            );
            check(report(&finished.output), &finished.recording.frames().copied().collect::<Vec<_>>());
        });
    }

    /// As [`Self::run`], for a test that judges the whole session by itself.
    pub fn each<T: Serialize>(self, app: impl FnOnce() -> T, check: impl Fn(Validation, &Finished)) {
        play(&self.name, app);
        if is_app() {
            return;
        }
        for mesa in Mesa::all() {
            for &validation in &self.validation {
                if !(self.newest && validation == Validation::Above && !mesa.knows_newest()) {
                    println!("scenario {:?}: {mesa:?} Mesa, validation {validation:?}", self.name);
                    check(validation, &self.session("headless", mesa, validation));
                }
            }
        }
    }

    /// Runs `app` once on the guest's KMS display, without validation.
    pub fn on_kms<T: Serialize + DeserializeOwned>(
        self,
        app: impl FnOnce() -> T,
        check: impl Fn(T, &[Frame]),
    ) {
        play(&self.name, app);
        if !is_app() {
            // GLES runs on the CPU there, and takes longer than a frame.
            let finished = self.options("--renderer pixman").session("kms", Mesa::Host, Validation::Off);
            check(report(&finished.output), &finished.recording.frames().copied().collect::<Vec<_>>());
        }
    }

    fn session(&self, backend: &str, mesa: Mesa, validation: Validation) -> Finished {
        let folder = TempDir::new().unwrap();
        let mut command = mesa.command(flipscope_path());
        mesa.validate(&mut command, validation, folder.path());
        if self.plain_handles && mesa.knows_newest() {
            command.env("VK_LAYER_UNIQUE_HANDLES", "0");
        } else if self.plain_handles {
            command.env("VK_LAYER_DISABLES", "VK_VALIDATION_FEATURE_DISABLE_UNIQUE_HANDLES_EXT");
        }
        command.envs(self.environment.iter().cloned()).envs(lavapipe_only(mesa));
        let has_mode = backend != "headless" || self.arguments.iter().any(|argument| argument == "--mode");
        let mode: &[&str] = if has_mode { &[] } else { &["--mode", "320x240@100"] };
        let mut app = app_command(&self.name);
        app.splice(1..1, self.app_environment.iter().cloned());
        let own = self.arguments.iter().map(String::as_str);
        let arguments: Vec<_> =
            own.chain(mode.iter().copied()).chain(["--"]).chain(app.iter().map(String::as_str)).collect();
        let finished = Session::start_with(command, backend, &arguments).wait();
        assert!(finished.status.success(), "{}:\n{}", finished.status, finished.output);
        finished
    }
}

/// Spares each app the loading of every other driver.
fn lavapipe_only(mesa: Mesa) -> Option<(&'static str, PathBuf)> {
    let root = if mesa == Mesa::Host { Path::new("/") } else { rig::tree()? };
    let folder = Path::new("usr/share/vulkan/icd.d");
    let mut names = fs::read_dir(root.join(folder)).ok()?.map(|entry| entry.unwrap().file_name());
    let own = ["lvp_icd.json".to_owned(), format!("lvp_icd.{}.json", env::consts::ARCH)];
    let name = names.find(|name| own.iter().any(|own| name == own.as_str()))?;
    Some(("VK_ICD_FILENAMES", Path::new("/").join(folder).join(name)))
}

pub fn flip(frame: &Frame) -> u64 {
    frame.shown().unwrap_or_else(|| panic!("not shown: {frame:?}")).as_nanos()
}

/// How many vblanks after its predecessor each frame but the first was shown.
pub fn steps(frames: &[Frame]) -> Vec<i64> {
    frames.windows(2).map(|pair| pair[1].msc.unwrap() - pair[0].msc.unwrap()).collect()
}
