//! `flipscope doctor --self-test`: checks on the user's own display and drivers what the tests can check only on fakes.

mod display;
mod gpu_buffers;
mod layer;
mod live;
mod private_names;
mod process;
mod report;
mod subject;
#[cfg(test)]
mod tests;

pub use private_names::PrivateNames;
pub use report::{Finding, SelfTestReport, Status};

use crate::probe::client::{ClientError, Result};
use display::{DisplayCheck, VARIABLE_REFRESH};
use live::LiveSession;
use subject::{Subject, Trial};

/// Runs every check, and calls `show` as each one ends. `session_flags` choose the display, as for `flipscope run`.
pub fn run(session_flags: &[String], has_vulkan: bool, show: impl Fn(&Finding)) -> SelfTestReport {
    let mut report = SelfTestReport::default();
    let start = |extra_flags: &[&str]| LiveSession::start(session_flags, extra_flags);
    check_display(start, &mut report, &show);
    let result = match (&report.header, has_vulkan) {
        (None, _) => Err(no_session()),
        (_, false) => Err(ClientError::Inconclusive("there is no Vulkan driver".to_owned())),
        _ => layer::check(session_flags),
    };
    show(report.add(layer::NAME, result, Vec::new()));
    report
}

fn no_session() -> ClientError {
    ClientError::Inconclusive("there is no working session".to_owned())
}

/// Runs the checks of the display, in a session with a fixed rate and then in one with a variable rate.
fn check_display<S: Subject>(
    start: impl Fn(&[&str]) -> Result<S>,
    report: &mut SelfTestReport,
    show: &impl Fn(&Finding),
) {
    let mut session = start(&[]);
    report.header = session.as_ref().ok().map(|subject| subject.header().clone());
    let vrr_flags = report.header.as_ref().ok_or_else(no_session).and_then(display::variable_refresh_flags);
    for check in &display::AT_A_FIXED_RATE {
        show(run_check(check, &mut session, report));
    }
    // The second session needs the display, which the first has until it ends.
    report.add_fallbacks(session.map(Subject::finish).unwrap_or_default());
    let mut session = vrr_flags.and_then(start);
    show(run_check(&VARIABLE_REFRESH, &mut session, report));
    report.add_fallbacks(session.map(Subject::finish).unwrap_or_default());
}

/// If the session did not start or stops answering, only the first check that meets this is failed for it.
fn run_check<'a>(
    check: &DisplayCheck,
    session: &mut Result<impl Subject>,
    report: &'a mut SelfTestReport,
) -> &'a Finding {
    let mut flips = Vec::new();
    let result = match session {
        Ok(subject) => (check.run)(&mut Trial { subject, flips: &mut flips }),
        Err(error) => Err(error.clone()),
    };
    if matches!(result, Err(ClientError::Hung | ClientError::Disconnected(_))) {
        report.add_fallbacks(
            std::mem::replace(session, Err(no_session())).map(Subject::finish).unwrap_or_default(),
        );
    }
    report.add(check.name, result, flips)
}
