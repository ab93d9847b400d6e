//! What a case can do inside the guest.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::BufReader;
use std::path::Path;
use std::process::Command;

/// The variable that names the case to run.
pub(super) const CASE: &str = "FLIPSCOPE_GUEST_CASE";

/// The folder that the host sees. Writing to it makes the counted clock leap, so do that after measuring.
pub const JOB: &str = "/job";

/// The size of the display's preferred mode.
pub const SCREEN_SIZE: (u32, u32) = (1024, 768);

pub fn is_inside() -> bool {
    Path::new("/run/rig-job.log").exists()
}

/// Gives a command to QEMU's monitor, such as `sendkey ctrl-alt-f3` or `mouse_button 1`.
pub fn monitor(command: &str) {
    assert!(Command::new("monitor").arg(command).status().unwrap().success(), "QEMU refused `{command}`");
}

pub fn shell(script: &str) {
    assert!(Command::new("sh").args(["-c", script]).status().unwrap().success(), "{script}");
}

/// Presses and releases each of `keys` in turn, by QEMU's names: `["shift-h", "i", "ret"]`.
pub fn press(keys: &[&str]) {
    for key in keys {
        monitor(&format!("sendkey {key}"));
    }
}

/// Moves the tablet's pointer to these fractions of the screen. QEMU's monitor can only move a mouse.
pub fn move_pointer(x: f64, y: f64) {
    const EV_ABS: u16 = 3;
    const ABS_RANGE: f64 = 32_768.0;
    let is_tablet = |name: &String| {
        fs::read_to_string(format!("/sys/class/input/{name}/device/name"))
            .is_ok_and(|it| it.contains("Tablet"))
    };
    let name = (0..32).map(|number| format!("event{number}")).find(is_tablet).unwrap();
    // Each `input_event` is a time, a type, a code and a value. All zeros is the report that ends them.
    let axis = |code: u16, fraction: f64| {
        let value = (fraction * ABS_RANGE) as i32;
        [&[0; 16][..], &EV_ABS.to_ne_bytes(), &code.to_ne_bytes(), &value.to_ne_bytes()].concat()
    };
    fs::write(format!("/dev/input/{name}"), [axis(0, x), axis(1, y), vec![0; 24]].concat()).unwrap();
}

/// `program` run by the guest's ordinary user, who may use seatd.
pub fn as_user(program: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--reuid=tester", "--regid=tester", "--init-groups", program]);
    command.env("HOME", "/home/tester").env("XDG_RUNTIME_DIR", "/run/user/1000").current_dir("/home/tester");
    command
}

/// What the display shows.
pub struct Screenshot {
    pub width: usize,
    pub height: usize,
    /// Red, green and blue, row by row.
    pub pixels: Vec<[u8; 3]>,
}

impl Screenshot {
    /// Takes one, and leaves it in the job's folder as `NAME.png`.
    pub fn take(name: &str) -> Self {
        monitor(&format!("screendump {name}.png -f png"));
        Self::read(&Path::new(JOB).join(format!("{name}.png")))
    }

    pub fn read(path: &Path) -> Self {
        let file = File::open(path).unwrap();
        let mut reader = png::Decoder::new(BufReader::new(file)).read_info().unwrap();
        let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
        let frame = reader.next_frame(&mut bytes).unwrap();
        assert_eq!(frame.color_type, png::ColorType::Rgb);
        Self {
            width: frame.width as usize,
            height: frame.height as usize,
            pixels: bytes.as_chunks().0.to_vec(),
        }
    }

    pub fn at(&self, x: usize, y: usize) -> [u8; 3] {
        self.pixels[y * self.width + x]
    }

    /// How many pixels pass `test`.
    pub fn count(&self, test: impl Fn([u8; 3]) -> bool) -> usize {
        self.pixels.iter().filter(|&&pixel| test(pixel)).count()
    }
}

/// Runs `action`, and returns the time in nanoseconds of each vblank that the kernel traced meanwhile, by its sequence.
pub fn trace_vblanks(action: impl FnOnce()) -> HashMap<u64, u64> {
    let tracepoint = "/sys/kernel/tracing/events/drm/drm_vblank_event/enable";
    std::fs::write(tracepoint, "1").unwrap();
    action();
    std::fs::write(tracepoint, "0").unwrap();
    let field = |line: &str, name| line.split_once(name)?.1.split(',').next()?.parse().ok();
    let trace = std::fs::read_to_string("/sys/kernel/tracing/trace").unwrap();
    trace.lines().filter_map(|line| field(line, " seq=").zip(field(line, " time="))).collect()
}
