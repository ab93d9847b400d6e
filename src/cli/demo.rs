//! `flipscope demo`.

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::Args;

use super::load::{LoadArgs, PacerName};
use crate::demo;
use crate::timing::Span;

const DURATION: Span = Span::from_millis(5_000);

#[derive(Args, Debug)]
pub struct DemoArgs {
    #[arg(long)]
    client: bool,
    #[arg(long)]
    fullscreen: bool,
    #[command(flatten)]
    load: LoadArgs,
}

pub fn execute(args: &DemoArgs) -> Result<ExitCode> {
    let [setup] = <[_; 1]>::try_from(args.load.setups(PacerName::Locked, DURATION, 0)?).map_err(|_| {
        anyhow!("the demo runs one set-up; give each option one value, or sweep lists with `flipscope sim`")
    })?;
    demo::check_driver()?;
    demo::run(setup, args.fullscreen).map(|()| ExitCode::SUCCESS)
}
