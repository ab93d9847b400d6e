//! Runs test cases in the QEMU guest, many to a boot.
//!
//! A test calls [`Vm::run`] with its cases. On the host that boots a guest, which starts this same test
//! once for each case; there the same call runs that one case. So nothing before the call may need the host.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{guest, rig};

/// Shell text for the host's time in seconds. The guest's real-time clock follows the host's, unlike its other clocks.
const HOST_SECONDS: &str = "$(</sys/class/rtc/rtc0/since_epoch)";

/// Names functions for [`Vm::run`].
#[macro_export]
macro_rules! cases {
    ($($case:path),+ $(,)?) => { &[$((stringify!($case), $case as fn())),+] };
}

pub struct Vm {
    clock: &'static str,
    gpu: Option<String>,
    programs: Vec<PathBuf>,
    limit: Option<Duration>,
}

impl Vm {
    /// One CPU whose time is its instruction count. Timing may be asserted here.
    pub fn counted() -> Self {
        Self { clock: "counted", gpu: None, programs: Vec::new(), limit: None }
    }

    /// Two slow CPUs in real time.
    pub fn wall() -> Self {
        Self { clock: "wall", ..Self::counted() }
    }

    /// Another QEMU display device than virtio-gpu, such as `bochs-display`.
    pub fn gpu(self, device: &str) -> Self {
        Self { gpu: Some(device.to_owned()), ..self }
    }

    /// How much of the host's time the guest may take, where the rig's default is too little.
    pub fn limit(self, limit: Duration) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Copies a file of the host's into the guest's `/usr/local/bin`.
    pub fn program(mut self, path: impl Into<PathBuf>) -> Self {
        self.programs.push(path.into());
        self
    }

    /// Runs each case in a process of its own, or with `CASE=text,text` only those whose name holds one of the texts.
    /// The job's folder, with the log and screenshots, stays under `target/tmp/vm`.
    pub fn run(self, cases: &[(&str, fn())]) {
        if let Ok(name) = std::env::var(guest::CASE) {
            return cases.iter().find(|case| case.0 == name).expect("a known case").1();
        }
        let filter = std::env::var("CASE").unwrap_or_default();
        let names: Vec<_> = cases
            .iter()
            .map(|case| case.0)
            .filter(|name| filter.split(',').any(|part| name.contains(part)))
            .collect();
        assert!(!names.is_empty(), "CASE={filter} matches no case of this test");
        rig::assert_test_is_named("in_the_guest");
        let thread = std::thread::current();
        let test = thread.name().expect("the test's own thread");
        let mut script = String::from("status=0\n");
        for name in &names {
            writeln!(
                script,
                "echo '=== {name}'; cd \"$(mktemp -d)\"; start={HOST_SECONDS}\n\
                 if {}='{name}' {} --exact '{test}' --nocapture --quiet; then\n\
                 echo \"=== passed {name} in $(({HOST_SECONDS} - start)) s of the host's time\"\n\
                 else echo '=== FAILED {name}'; status=1; fi",
                guest::CASE,
                own_name(),
            )
            .unwrap();
        }
        script.push_str("exit $status\n");
        let job = format!("{}-{}", env!("CARGO_CRATE_NAME"), test.replace("::", "-"));
        let (passed, log) = self.boot(&job, &script);
        println!("{log}");
        let failures: Vec<_> = log.lines().filter_map(|line| line.strip_prefix("=== FAILED ")).collect();
        assert!(passed, "failed in the guest: {failures:?}");
        assert_eq!(log.matches("test result: ok. 1 passed").count(), names.len(), "not every case ran");
    }

    /// Runs a bash script in the guest, with flipscope and this program on its `PATH`.
    /// Gives whether it succeeded, and what it printed.
    pub fn boot(self, job: &str, script: &str) -> (bool, String) {
        let job = Path::new(env!("CARGO_TARGET_TMPDIR")).join("vm").join(job);
        let _ = fs::remove_dir_all(&job);
        let bin = job.join("bin");
        fs::create_dir_all(&bin).unwrap();
        let always = [std::env::current_exe().unwrap(), rig::optimised_flipscope().to_owned()];
        for program in always.iter().chain(&self.programs) {
            fs::copy(program, bin.join(program.file_name().unwrap())).unwrap();
        }
        fs::write(job.join("job.sh"), script).unwrap();
        let mut vm = rig::script("vm");
        vm.arg(&job).env("CLOCK", self.clock).envs(self.gpu.map(|gpu| ("GPU", gpu)));
        vm.envs(self.limit.map(|limit| ("LIMIT", limit.as_secs().to_string())));
        let output = vm.output().unwrap();
        fs::remove_dir_all(bin).unwrap();
        (
            output.status.success(),
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
        )
    }
}

/// What this program is called on the guest's `PATH`.
pub fn own_name() -> String {
    std::env::current_exe().unwrap().file_name().unwrap().to_string_lossy().into_owned()
}
