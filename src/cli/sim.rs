//! `flipscope sim`: simulates one set-up, or sweeps many, in virtual time.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Error, Result, ensure};
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressFinish};

use super::load::{self, LoadArgs, PacerName};
use super::recording_args::GateArgs;
use super::stdio::{self, print_to_stderr};
use crate::pacer::Strategy;
use crate::record::{Entry, Mode};
use crate::recorder::RecordingFile;
use crate::report::{Summariser, Summary, format};
use crate::scenario::inject::{FaultKind, Injection};
use crate::scenario::values::{self, ModeRequest, RateRange, RateSteps};
use crate::scenario::workload::{AppSetup, RunLength};
use crate::sim::sweep::{self, SweepRow};
use crate::sim::{self, SystemConfig};
use crate::timing::{PresentMode, Span};

const DEFAULT_DURATION: Span = Span::from_millis(20_000);
const SYSTEM: &str = "System";
/// The number of frames between updates of the progress bar.
const PROGRESS_STRIDE: u64 = 1 << 17;
const PROGRESS_STEPS_PER_SETUP: u64 = 1_000;

const EXAMPLES: &str = "\
Lists, such as --images 2,3, try every combination and mark the best trade-offs.

Examples:
  flipscope sim --cpu 4ms --gpu 6ms --pacer low-latency
  flipscope sim --images 2,3 --in-flight 1,2 --cpu 10ms --gpu 12ms
  flipscope sim --pacer adaptive --cpu 8ms --cpu-step 22ms@5s -o step.jsonl
  flipscope sim --pacer none,adaptive --cpu 11ms --arr 240/120
  flipscope sim --pacer framegen --gpu 22ms --vrr 64-120
  flipscope sim --pacer none,framegen --gpu 16ms --generate 1,2,3 --vrr 48-240
  flipscope sim --replay game.jsonl --pacer none,waitable,adaptive,low-latency";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum SimFormat {
    Text,
    Json,
}

#[derive(Args, Debug)]
#[command(after_help = EXAMPLES)]
pub struct SimArgs {
    /// Write the recording here
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Overwrite the file if it exists
    #[arg(long, requires = "output")]
    force: bool,
    /// How to print the result
    #[arg(long, default_value = "text", ignore_case = true)]
    format: SimFormat,
    #[command(flatten)]
    gates: GateArgs,
    /// The random seed for jitter, spikes and faults
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    load: LoadArgs,

    /// The display's size and rate [default: 1920x1080@60]
    #[arg(long, value_name = "WxH@HZ", value_parser = values::mode, help_heading = SYSTEM)]
    mode: Option<ModeRequest>,
    /// A variable refresh range, such as 48-144
    #[arg(long, value_name = "LOW-HIGH", value_parser = values::rate_range, help_heading = SYSTEM)]
    vrr: Option<RateRange>,
    /// Adaptive refresh in steps: the tick rate and the highest rate, such as 240/120
    #[arg(long, value_name = "TICK/HIGHEST", value_parser = values::rate_steps, conflicts_with = "vrr", help_heading = SYSTEM)]
    arr: Option<RateSteps>,
    /// Acquire returns at once and the GPU waits for the image, as on Android and DXGI
    #[arg(long, help_heading = SYSTEM)]
    async_acquire: bool,
    /// How long composition takes
    #[arg(long, value_name = "TIME", value_parser = load::parse_cost, allow_hyphen_values = true, default_value = "100us", help_heading = SYSTEM)]
    compose: Span,
    /// Fix how long before a vblank the compositor latches; a later frame is still latched on arrival
    #[arg(long, value_name = "TIME", value_parser = load::parse_cost, allow_hyphen_values = true, help_heading = SYSTEM)]
    latch_lead: Option<Span>,
    /// Model a compositor that latches each frame, and releases the previous one, this long before the flip
    #[arg(long, value_name = "TIME", value_parser = load::parse_cost, allow_hyphen_values = true, help_heading = SYSTEM)]
    latch_early: Option<Span>,
    /// How long after its flip a timing record reaches the app
    #[arg(long, value_name = "TIME", value_parser = load::parse_cost, allow_hyphen_values = true, help_heading = SYSTEM)]
    feedback_delay: Option<Span>,
    /// Inject a fault into the system or the app; --help lists the faults
    #[arg(long, value_name = "FAULT", value_delimiter = ',', long_help = format!("{}\n\n{}", Injection::HELP, Injection::APP_HELP), help_heading = SYSTEM)]
    inject: Vec<Injection>,
}

/// Rejects combinations of options that the simulator cannot model.
fn validate(setup: &AppSetup, system: &SystemConfig) -> Result<()> {
    ensure!(
        !system.async_acquire || setup.strategy != Strategy::Framegen,
        "under framegen the game acquires nothing; leave out --async-acquire"
    );
    let is_past_target =
        |fault: &Injection| matches!(fault, Injection::PerFrame { kind: FaultKind::PastTarget, .. });
    ensure!(
        setup.strategy != Strategy::Framegen || !system.injections.iter().any(is_past_target),
        "framegen sets no targets; leave out --inject past-target"
    );
    let may_tear = matches!(setup.present_mode, PresentMode::Immediate | PresentMode::FifoRelaxed);
    ensure!(
        system.latch_early == Span::ZERO || !may_tear,
        "a compositor that latches early cannot tear; leave out --latch-early or choose another --present-mode"
    );
    Ok(())
}

impl SimArgs {
    pub fn execute(&self) -> Result<ExitCode> {
        let system = self.system()?;
        let setups = self.load.setups(PacerName::None, DEFAULT_DURATION, self.seed)?;
        setups.iter().try_for_each(|setup| validate(setup, &system))?;
        ensure!(
            setups.len() == 1 || self.output.is_none(),
            "a recording holds one set-up; leave out -o or the lists"
        );

        let start = Instant::now();
        let progress = ProgressBar::new(PROGRESS_STEPS_PER_SETUP * setups.len() as u64)
            .with_finish(ProgressFinish::AndClear);
        let run = |(index, setup)| {
            self.simulate(setup, &system, |fraction| {
                progress.set_position(((index as f64 + fraction) * PROGRESS_STEPS_PER_SETUP as f64) as u64)
            })
        };
        let summaries = setups.iter().enumerate().map(run).collect::<Result<Vec<_>>>()?;
        drop(progress);
        let seconds = start.elapsed().as_secs_f64();

        let recording_has_stdout = self.output.as_ref().is_some_and(|path| path.as_os_str() == "-");
        let text = self.render(&summaries)?;
        if recording_has_stdout {
            stdio::IgnoreBrokenPipe::new(io::stderr())
                .write_all(text.as_bytes())
                .context("cannot print the result")?;
        } else {
            stdio::print(text)?;
        }
        let frames =
            summaries.iter().flat_map(|summary| &summary.surfaces).map(|app| app.counts.frames).sum();
        let saved = self
            .output
            .as_ref()
            .map(|path| format!("; saved to {}", format::escape_control(&path.to_string_lossy())))
            .unwrap_or_default();
        let speed = format::count((frames as f64 / seconds) as u64);
        print_to_stderr(&format!(
            "Simulated {} frames in {seconds:.2} s, {speed} a second{saved}\n",
            format::count(frames)
        ));
        let mut all_passed = true;
        for summary in &summaries {
            all_passed &= self.gates.check(summary);
        }
        Ok(if all_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn system(&self) -> Result<SystemConfig> {
        let mode = self.mode.unwrap_or_default();
        let (width, height) = mode.size.unwrap_or((1920, 1080));
        ensure!(
            self.vrr.zip(mode.period).is_none_or(|(range, period)| period == range.shortest),
            "--vrr sets the rate; give --mode only a size"
        );
        let (refresh, tick) = values::simulated_refresh(mode, self.vrr, self.arr).map_err(Error::msg)?;
        Ok(SystemConfig {
            mode: Mode { width, height, refresh, tick },
            async_acquire: self.async_acquire,
            compose: self.compose,
            latch_lead: self.latch_lead,
            latch_early: self.latch_early.unwrap_or_default(),
            feedback_delay: self.feedback_delay.unwrap_or_default(),
            injections: self.inject.clone(),
        })
    }

    fn settings(&self, setup: &AppSetup) -> BTreeMap<String, String> {
        let faults =
            self.inject.iter().map(Injection::to_string).reduce(|all, fault| format!("{all},{fault}"));
        let system_settings = [
            ("async-acquire", self.async_acquire.then(|| true.to_string())),
            ("compose", Some(self.compose.to_string())),
            ("latch-lead", self.latch_lead.map(|span| span.to_string())),
            ("latch-early", self.latch_early.map(|span| span.to_string())),
            ("feedback-delay", self.feedback_delay.map(|span| span.to_string())),
            ("inject", faults),
        ];
        let mut settings = self.load.settings(setup);
        settings
            .extend(system_settings.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        settings
    }

    /// Calls `progress` periodically with the fraction that is done.
    fn simulate(&self, setup: &AppSetup, system: &SystemConfig, progress: impl Fn(f64)) -> Result<Summary> {
        let mut header = sim::header(system);
        header.settings = self.settings(setup);
        let mut file =
            self.output.as_ref().map(|path| RecordingFile::create(path, self.force, &header)).transpose()?;
        let mut summariser = Summariser::new(&header);
        let end = sim::run(setup, system, &mut |entry| {
            if let Entry::Frame(frame) = entry
                && frame.index % PROGRESS_STRIDE == 0
            {
                progress(match setup.length {
                    RunLength::Frames(frames) => frame.index as f64 / frames as f64,
                    RunLength::Time(span) => (frame.commit - header.start).as_secs_f64() / span.as_secs_f64(),
                });
            }
            summariser.push(entry);
            file.as_mut().map_or(Ok(()), |file| file.write(entry))
        })?;
        if let Some(file) = file {
            file.finish(end)?;
        }
        Ok(summariser.finish())
    }

    fn render(&self, summaries: &[Summary]) -> Result<String> {
        let row = |summary: &Summary| {
            Some(SweepRow::new(summary.recording.settings.clone(), summary.surfaces.first()?))
        };
        let mut rows: Vec<_> = summaries.iter().filter_map(row).collect();
        sweep::mark_best(&mut rows);
        Ok(match (summaries, self.format) {
            ([summary], SimFormat::Text) => summary.to_string(),
            ([summary], SimFormat::Json) => format!("{}\n", summary.to_json()),
            (_, SimFormat::Text) => sweep::table(&rows),
            (_, SimFormat::Json) => {
                format!("{:#}\n", serde_json::json!({ "sweep": serde_json::to_value(rows)? }))
            }
        })
    }
}
