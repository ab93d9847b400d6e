//! The options that `sim` and `demo` share: the app's frame loop and its CPU and GPU load.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::{Args, ValueEnum};

use super::replay;
use crate::pacer::Strategy;
use crate::scenario::workload::{AppSetup, Cost, CostStep, Load, RunLength, Spike};
use crate::scenario::{inject, values};
use crate::timing::{Period, PresentMode, Span};

/// The limit for numbers of images, frames and refreshes.
const MAX_COUNT: u32 = 16;
const MAX_GENERATED: u32 = 3;
const MAX_COST: Span = Span::from_millis(10_000);
const MAX_COMBINATIONS: usize = 10_000;
const FRAME_LOOP: &str = "Frame loop";
const LOAD: &str = "Load";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum PacerName {
    /// Paced only by blocking
    None,
    /// Start a frame once the last has been shown, or as --max-frame-latency says
    Waitable,
    /// Every --interval refreshes, animating by target time
    Locked,
    /// As locked, with the shortest interval that the load sustains
    Adaptive,
    /// Start as late as is safe
    LowLatency,
    /// Absolute targets at --content-rate
    Video,
    /// Generated frames between each two real ones, from a pacing thread
    Framegen,
}

#[derive(Args, Debug)]
pub struct LoadArgs {
    /// How frames are paced [default: locked in demo, waitable with its --hitches, none in sim]
    #[arg(long, value_name = "NAME", value_delimiter = ',', ignore_case = true, help_heading = FRAME_LOOP)]
    pacer: Vec<PacerName>,
    /// For locked: refreshes per frame, or ticks under --arr [default: 2]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = parse_count, help_heading = FRAME_LOOP)]
    interval: Vec<u32>,
    /// For low-latency: safety margin beyond the slowest recent frames [default: 1ms]
    #[arg(long, value_name = "TIME", value_parser = parse_cost, allow_hyphen_values = true, help_heading = FRAME_LOOP)]
    margin: Option<Span>,
    /// For video: the content's frame rate [default: 24]
    #[arg(long, value_name = "HZ", value_parser = values::rate, help_heading = FRAME_LOOP)]
    content_rate: Option<Period>,
    /// For framegen: frames to generate between each two real ones, from 1 to 3 [default: 1]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = parse_generated_count, help_heading = FRAME_LOOP)]
    generate: Vec<u32>,
    /// Swapchain images
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = parse_image_count, default_value = "3", help_heading = FRAME_LOOP)]
    images: Vec<u32>,
    /// Frames that may be unfinished on the GPU
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = parse_count, default_value = "2", help_heading = FRAME_LOOP)]
    in_flight: Vec<u32>,
    /// Presents that may be waiting to be shown [default: no limit]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = parse_count, help_heading = FRAME_LOOP)]
    max_frame_latency: Vec<u32>,
    /// fifo, fifo-relaxed, fifo-latest-ready, mailbox, or immediate for vsync off
    #[arg(long, value_name = "MODE", value_delimiter = ',', value_parser = values::present_mode, default_value = "fifo", help_heading = FRAME_LOOP)]
    present_mode: Vec<PresentMode>,
    /// Poll input before acquire, not after
    #[arg(long, help_heading = FRAME_LOOP)]
    early_input: bool,
    /// Stop after this many frames
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..), help_heading = FRAME_LOOP)]
    frames: Option<u64>,
    /// Stop after this long [default: 5s in demo, 20s in sim]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, allow_hyphen_values = true, conflicts_with = "frames", help_heading = FRAME_LOOP)]
    duration: Option<Span>,

    /// CPU time per frame
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = parse_cost, allow_hyphen_values = true, default_value = "0ms", help_heading = LOAD)]
    cpu: Vec<Span>,
    /// Vary the CPU time uniformly by up to this much either way
    #[arg(long, value_name = "TIME", value_parser = parse_cost, allow_hyphen_values = true, help_heading = LOAD)]
    cpu_jitter: Option<Span>,
    /// Add to the CPU time on some frames, such as 20ms@1%
    #[arg(long, value_name = "TIME@CHANCE", value_parser = parse_spike, allow_hyphen_values = true, help_heading = LOAD)]
    cpu_spike: Option<Spike>,
    /// Change the CPU time during the run, such as 25ms@2s,5ms@4s
    #[arg(long, value_name = "TIME@WHEN", value_delimiter = ',', value_parser = parse_step, allow_hyphen_values = true, help_heading = LOAD)]
    cpu_step: Vec<CostStep>,
    /// GPU time per frame
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = parse_cost, allow_hyphen_values = true, default_value = "0ms", help_heading = LOAD)]
    gpu: Vec<Span>,
    /// As --cpu-jitter
    #[arg(long, value_name = "TIME", value_parser = parse_cost, allow_hyphen_values = true, help_heading = LOAD)]
    gpu_jitter: Option<Span>,
    /// As --cpu-spike
    #[arg(long, value_name = "TIME@CHANCE", value_parser = parse_spike, allow_hyphen_values = true, help_heading = LOAD)]
    gpu_spike: Option<Spike>,
    /// As --cpu-step
    #[arg(long, value_name = "TIME@WHEN", value_delimiter = ',', value_parser = parse_step, allow_hyphen_values = true, help_heading = LOAD)]
    gpu_step: Vec<CostStep>,
    /// For framegen: GPU time to interpolate each generated frame [default: 0ms]
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = parse_cost, allow_hyphen_values = true, help_heading = LOAD)]
    generate_gpu: Vec<Span>,
    /// GPU time to compose the UI onto each frame, real or generated
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = parse_cost, allow_hyphen_values = true, default_value = "0ms", help_heading = LOAD)]
    ui_gpu: Vec<Span>,
    /// Take each frame's CPU and GPU time from a recording, and by default its length too
    #[arg(long, value_name = "FILE", help_heading = LOAD, conflicts_with_all = [
        "cpu", "cpu_jitter", "cpu_spike", "cpu_step", "gpu", "gpu_jitter", "gpu_spike", "gpu_step",
    ])]
    pub replay: Option<PathBuf>,
}

fn parse_count_in(min: u32, max: u32, text: &str) -> Result<u32, String> {
    let count = text.trim().parse().ok().filter(|count| (min..=max).contains(count));
    count.ok_or_else(|| format!("give a whole number from {min} to {max}"))
}

fn parse_generated_count(text: &str) -> Result<u32, String> {
    parse_count_in(1, MAX_GENERATED, text)
}

fn parse_count(text: &str) -> Result<u32, String> {
    parse_count_in(1, MAX_COUNT, text)
}

fn parse_image_count(text: &str) -> Result<u32, String> {
    parse_count_in(2, MAX_COUNT, text)
        .map_err(|hint| format!("one image is always on the display while the app draws another; {hint}"))
}

pub fn parse_cost(text: &str) -> Result<Span, String> {
    let cost = values::span(text)?;
    if cost <= MAX_COST { Ok(cost) } else { Err("give at most 10s".to_owned()) }
}

fn parse_duration(text: &str) -> Result<Span, String> {
    let duration = values::span(text)?;
    if duration > Span::ZERO { Ok(duration) } else { Err("give more than 0".to_owned()) }
}

fn parse_spike(text: &str) -> Result<Spike, String> {
    let (extra, chance) = text.split_once('@').ok_or("give a time and a chance, such as 20ms@1%")?;
    Ok(Spike { extra: parse_cost(extra)?, chance: inject::chance(chance)? })
}

fn parse_step(text: &str) -> Result<CostStep, String> {
    let (base, after) =
        text.split_once('@').ok_or("give the new time and when it begins, such as 25ms@2s")?;
    Ok(CostStep { base: parse_cost(base)?, after: values::span(after)? })
}

/// Replaces each of `setups` by one copy for each of `values`. Does nothing if there are no values.
fn combine<T: Copy>(setups: &mut Vec<AppSetup>, values: &[T], set: impl Fn(&mut AppSetup, T)) -> Result<()> {
    ensure!(
        setups.len() * values.len() <= MAX_COMBINATIONS,
        "that is over {MAX_COMBINATIONS} combinations; shorten the lists"
    );
    if values.is_empty() {
        return Ok(());
    }
    for setup in std::mem::take(setups) {
        for &value in values {
            let mut setup = setup.clone();
            set(&mut setup, value);
            setups.push(setup);
        }
    }
    Ok(())
}

impl LoadArgs {
    /// Every combination of the listed values.
    pub fn setups(
        &self,
        default_pacer: PacerName,
        default_duration: Span,
        seed: u64,
    ) -> Result<Vec<AppSetup>> {
        let cost = |jitter: Option<Span>, spike, steps: &[CostStep]| Cost {
            base: Span::ZERO,
            jitter: jitter.unwrap_or_default(),
            spike,
            steps: steps.to_vec(),
        };
        let cpu = cost(self.cpu_jitter, self.cpu_spike, &self.cpu_step);
        let gpu = cost(self.gpu_jitter, self.gpu_spike, &self.gpu_step);
        let replayed = self.replay.as_deref().map(replay::read).transpose()?;
        let length = (self.frames.map(RunLength::Frames))
            .or(self.duration.map(RunLength::Time))
            .or(replayed.as_ref().map(|frames| RunLength::Frames(frames.len() as u64)));
        let mut setups = vec![AppSetup {
            strategy: Strategy::None,
            images: 0,
            in_flight: 0,
            max_frame_latency: None,
            present_mode: PresentMode::Fifo,
            early_input: self.early_input,
            load: Load { cpu, gpu, replayed },
            generated: 0,
            generate_gpu: Span::ZERO,
            ui_gpu: Span::ZERO,
            length: length.unwrap_or(RunLength::Time(default_duration)),
            seed,
        }];
        combine(&mut setups, &self.cpu, |setup, base| setup.load.cpu.base = base)?;
        combine(&mut setups, &self.gpu, |setup, base| setup.load.gpu.base = base)?;
        combine(&mut setups, &self.ui_gpu, |setup, cost| setup.ui_gpu = cost)?;
        combine(&mut setups, &self.pacings(default_pacer)?, |setup, pacing| {
            (setup.strategy, setup.generated, setup.generate_gpu) = pacing
        })?;
        combine(&mut setups, &self.present_mode, |setup, mode| setup.present_mode = mode)?;
        combine(&mut setups, &self.images, |setup, count| setup.images = count)?;
        combine(&mut setups, &self.in_flight, |setup, count| setup.in_flight = count)?;
        combine(&mut setups, &self.max_frame_latency, |setup, count| setup.max_frame_latency = Some(count))?;
        Ok(setups)
    }

    /// Each strategy with its number of generated frames and the cost of each.
    fn pacings(&self, default: PacerName) -> Result<Vec<(Strategy, u32, Span)>> {
        let counts = if self.generate.is_empty() { &[1] } else { self.generate.as_slice() };
        let costs = if self.generate_gpu.is_empty() { &[Span::ZERO] } else { self.generate_gpu.as_slice() };
        let with_generation = |strategy| match strategy {
            Strategy::Framegen => counts
                .iter()
                .flat_map(|&count| costs.iter().map(move |&cost| (strategy, count, cost)))
                .collect(),
            _ => vec![(strategy, 0, Span::ZERO)],
        };
        Ok(self.strategies(default)?.into_iter().flat_map(with_generation).collect())
    }

    fn strategies(&self, default: PacerName) -> Result<Vec<Strategy>> {
        let names = if self.pacer.is_empty() { &[default] } else { self.pacer.as_slice() };
        for (is_given, flag, pacer) in [
            (!self.interval.is_empty(), "interval", PacerName::Locked),
            (self.margin.is_some(), "margin", PacerName::LowLatency),
            (self.content_rate.is_some(), "content-rate", PacerName::Video),
            (!self.generate.is_empty(), "generate", PacerName::Framegen),
            (!self.generate_gpu.is_empty(), "generate-gpu", PacerName::Framegen),
        ] {
            ensure!(
                !is_given || names.contains(&pacer),
                "--{flag} needs --pacer {}",
                super::value_name(pacer)
            );
        }
        if self.early_input && names.contains(&PacerName::Framegen) {
            bail!("under framegen the game acquires nothing; leave out --early-input");
        }
        let intervals = if self.interval.is_empty() { &[2] } else { self.interval.as_slice() };
        let strategies = |name: &PacerName| match name {
            PacerName::None => vec![Strategy::None],
            PacerName::Waitable => vec![Strategy::Waitable],
            PacerName::Locked => intervals.iter().map(|&interval| Strategy::Locked { interval }).collect(),
            PacerName::Adaptive => vec![Strategy::Adaptive],
            PacerName::LowLatency => {
                vec![Strategy::LowLatency { margin: self.margin.unwrap_or(Span::from_millis(1)) }]
            }
            PacerName::Video => {
                vec![Strategy::Video { content: self.content_rate.unwrap_or(Period::from_hz(24.0)) }]
            }
            PacerName::Framegen => vec![Strategy::Framegen],
        };
        Ok(names.iter().flat_map(strategies).collect())
    }

    /// The options that reproduce `setup`, keyed by the name of their flag. A switch has the value `true`.
    pub fn settings(&self, setup: &AppSetup) -> BTreeMap<String, String> {
        let mut settings = BTreeMap::new();
        let mut set =
            |name: &str, value: Option<String>| settings.extend(value.map(|value| (name.to_owned(), value)));
        let (pacer, pacer_option) = match setup.strategy {
            Strategy::None => (PacerName::None, None),
            Strategy::Waitable => (PacerName::Waitable, None),
            Strategy::Locked { interval } => (PacerName::Locked, Some(("interval", interval.to_string()))),
            Strategy::Adaptive => (PacerName::Adaptive, None),
            Strategy::LowLatency { margin } => (PacerName::LowLatency, Some(("margin", margin.to_string()))),
            Strategy::Video { content } => {
                (PacerName::Video, Some(("content-rate", format_rounded(content.as_hz()))))
            }
            Strategy::Framegen => (PacerName::Framegen, Some(("generate", setup.generated.to_string()))),
        };
        set("pacer", Some(super::value_name(pacer)));
        if let Some((name, value)) = pacer_option {
            set(name, Some(value));
        }
        set("generate-gpu", (setup.generated > 0).then(|| setup.generate_gpu.to_string()));
        set("ui-gpu", (setup.ui_gpu > Span::ZERO).then(|| setup.ui_gpu.to_string()));
        set("images", Some(setup.images.to_string()));
        set("in-flight", Some(setup.in_flight.to_string()));
        set("max-frame-latency", setup.max_frame_latency.map(|frames| frames.to_string()));
        let mode = values::PRESENT_MODES.iter().find(|(_, mode)| *mode == setup.present_mode);
        set("present-mode", mode.map(|(name, _)| (*name).to_owned()));
        set("early-input", setup.early_input.then(|| true.to_string()));
        match setup.length {
            RunLength::Frames(frames) => set("frames", Some(frames.to_string())),
            RunLength::Time(span) => set("duration", Some(format!("{}s", span.as_secs_f64()))),
        }
        set("seed", Some(setup.seed.to_string()));
        set("replay", self.replay.as_ref().map(|path| path.to_string_lossy().into_owned()));
        for (name, cost) in [("cpu", &setup.load.cpu), ("gpu", &setup.load.gpu)] {
            let nonzero = |span: Span| (span > Span::ZERO).then(|| span.to_string());
            let spike =
                cost.spike.map(|spike| format!("{}@{}%", spike.extra, format_rounded(spike.chance * 100.0)));
            let steps = cost.steps.iter().map(|step| format!("{}@{}s", step.base, step.after.as_secs_f64()));
            set(name, nonzero(cost.base));
            set(&format!("{name}-jitter"), nonzero(cost.jitter));
            set(&format!("{name}-spike"), spike);
            set(&format!("{name}-step"), steps.reduce(|all, step| format!("{all},{step}")));
        }
        settings
    }
}

/// Formats a number with at most six decimal places.
fn format_rounded(value: f64) -> String {
    ((value * 1e6).round() / 1e6).to_string()
}
