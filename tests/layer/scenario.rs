//! Runs part of a test as a Vulkan app under `flipscope run`.
//!
//! The app is the same test, started again with a variable that names the scenario to run. So whatever a
//! test does before its scenarios also happens in the app.

use std::ffi::OsString;
use std::{env, process, thread};

use flipscope::record::Frame;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use crate::client::MS;
use crate::support::mesa::Mesa;
use crate::support::{Finished, Session, flipscope_path};
use crate::validation::{self, Validation, has_validation_messages};

/// The headless display's mode unless a scenario gives another. It is small so that composing is cheap.
pub const DEFAULT_MODE: &str = "320x240@100";
/// The refresh period of [`DEFAULT_MODE`].
pub const PERIOD: u64 = 10 * MS;

const SCENARIO_VARIABLE: &str = "LAYER_TEST_SCENARIO";
/// Starts the line on which the app prints its result as JSON.
pub const RESULT_PREFIX: &str = "the app's result: ";

pub struct Scenario {
    mesa: Mesa,
    name: String,
    run_options: Vec<String>,
    environment: Vec<(String, OsString)>,
    app_environment: Vec<String>,
    needs_current_validation: bool,
    uses_frame_counter: bool,
    validations: Vec<Validation>,
}

/// Whether this process is the app, rather than the test that started it.
pub fn is_app() -> bool {
    env::var_os(SCENARIO_VARIABLE).is_some()
}

/// If this process is the app of the scenario `name`, runs `app`, prints its result and exits.
pub fn run_if_app<T: Serialize>(name: &str, app: impl FnOnce() -> T) {
    if env::var(SCENARIO_VARIABLE).is_ok_and(|scenario| scenario == name) {
        println!("\n{RESULT_PREFIX}{}", serde_json::to_string(&app()).unwrap());
        process::exit(0);
    }
}

/// A command line that starts the current test again as the app of the scenario `name`.
pub fn app_command(name: &str) -> Vec<String> {
    let variable = format!("{SCENARIO_VARIABLE}={name}");
    let program = env::current_exe().unwrap();
    let test = thread::current().name().unwrap().to_owned();
    ["env", &variable, program.to_str().unwrap(), "--exact", &test, "--nocapture"].map(String::from).into()
}

/// What the app returned, parsed from its output.
pub fn app_result<T: DeserializeOwned>(output: &str) -> T {
    let line = output.lines().find_map(|line| line.strip_prefix(RESULT_PREFIX));
    serde_json::from_str(line.unwrap_or_else(|| panic!("the app did not finish:\n{output}"))).unwrap()
}

/// Leaves out the background that Xwayland commits for an X11 window.
pub fn recorded_frames(finished: &Finished) -> Vec<Frame> {
    let is_xwaylands =
        |id| finished.recording.surfaces().any(|it| it.id == id && it.role.as_deref() == Some("x11_window"));
    finished.recording.frames().filter(|frame| !is_xwaylands(frame.surface)).copied().collect()
}

impl Scenario {
    pub fn new(mesa: Mesa) -> Self {
        Self {
            mesa,
            name: String::new(),
            run_options: Vec::new(),
            environment: Vec::new(),
            app_environment: Vec::new(),
            needs_current_validation: false,
            uses_frame_counter: false,
            validations: vec![Validation::Above, Validation::Below],
        }
    }

    /// A test with several scenarios must give each a different name.
    pub fn named(self, name: impl ToString) -> Self {
        Self { name: name.to_string(), ..self }
    }

    /// Adds options for `flipscope run`.
    pub fn options(mut self, options: &str) -> Self {
        self.run_options.extend(options.split_whitespace().map(String::from));
        self
    }

    /// Sets a variable for flipscope, which the app inherits.
    pub fn env(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Sets a variable for the app alone, overriding what flipscope sets.
    pub fn app_env(mut self, name: &str, value: &str) -> Self {
        self.app_environment.push(format!("{name}={value}"));
        self
    }

    /// Has the app's windows be X11 windows, on an instance that has not enabled Wayland.
    pub fn on_x11(self) -> Self {
        self.app_env(crate::client::USE_X11, "1")
    }

    /// An old validation layer would report errors in this app's valid calls, so it is only loaded below the layer.
    pub fn needs_current_validation(self) -> Self {
        Self { needs_current_validation: true, ..self }
    }

    /// The frame counter takes the layer's own swapchain handles, so validation must not wrap them.
    pub fn uses_frame_counter(self) -> Self {
        Self { uses_frame_counter: true, ..self }
    }

    /// Runs the app only with this, rather than with validation first above the layer and then below it.
    pub fn validation(self, validation: Validation) -> Self {
        Self { validations: vec![validation], ..self }
    }

    /// Runs `app` headless, once for each position of the validation layer, which must report nothing.
    /// `check` gets what the app returned and the recorded frames.
    pub fn run<T: Serialize + DeserializeOwned>(self, app: impl FnOnce() -> T, check: impl Fn(T, &[Frame])) {
        self.run_raw(app, |validation, finished| {
            let output = &finished.output;
            assert!(!has_validation_messages(output), "messages from validation {validation:?}:\n{output}");
            check(app_result(output), &recorded_frames(finished));
        });
    }

    /// As [`Self::run`], but `check` gets the finished session, and validation messages are allowed.
    pub fn run_raw<T: Serialize>(self, app: impl FnOnce() -> T, check: impl Fn(Validation, &Finished)) {
        run_if_app(&self.name, app);
        if is_app() {
            return;
        }
        let can_validate_above = !self.needs_current_validation || validation::is_current(self.mesa);
        for &validation in &self.validations {
            if validation != Validation::Above || can_validate_above {
                println!("scenario {:?}, validation {validation:?}", self.name);
                check(validation, &self.run_session("headless", validation));
            }
        }
    }

    /// Runs `app` once on the guest's KMS display, without validation.
    pub fn run_on_kms<T: Serialize + DeserializeOwned>(
        self,
        app: impl FnOnce() -> T,
        check: impl Fn(T, &[Frame]),
    ) {
        if let Some(finished) = self.finish_on_kms(app) {
            check(app_result(&finished.output), &recorded_frames(&finished));
        }
    }

    /// As [`Self::run_on_kms`], but gives the finished session, or `None` in the app of another scenario.
    pub fn finish_on_kms<T: Serialize>(self, app: impl FnOnce() -> T) -> Option<Finished> {
        run_if_app(&self.name, app);
        // GLES runs on the CPU in the guest, and takes longer than a refresh.
        (!is_app()).then(|| self.options("--renderer pixman").run_session("kms", Validation::Off))
    }

    fn run_session(&self, backend: &str, validation: Validation) -> Finished {
        let folder = TempDir::new().unwrap();
        let mut command = self.mesa.command(flipscope_path());
        validation.apply(&mut command, self.mesa, folder.path());
        if self.uses_frame_counter {
            validation::disable_handle_wrapping(&mut command, self.mesa);
        }
        command.envs(self.environment.iter().cloned());

        let mut app = app_command(&self.name);
        // The variables go after the command's first word, which is `env`.
        app.splice(1..1, self.app_environment.iter().cloned());
        let mut arguments: Vec<_> = self.run_options.iter().map(String::as_str).collect();
        if backend == "headless" && !arguments.contains(&"--mode") {
            arguments.extend(["--mode", DEFAULT_MODE]);
        }
        arguments.push("--");
        arguments.extend(app.iter().map(String::as_str));

        let finished = Session::start_with(command, backend, &arguments).wait();
        assert!(finished.status.success(), "{}:\n{}", finished.status, finished.output);
        finished
    }
}
