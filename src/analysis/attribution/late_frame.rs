//! The evidence that the attribution rules share, including which side added most of a frame's delay.

use crate::analysis::frame_context::FrameContext;
use crate::analysis::surface_history::{StageTimes, work_start};
use crate::record::Frame;
use crate::timing::{Span, Time};

/// A frame that was shown after it was due.
pub struct LateFrame<'a> {
    pub context: &'a FrameContext<'a>,
    pub due: Time,
    /// When a frame had to be ready to be shown at `due`.
    pub deadline: Time,
    /// A frame that should have been shown at `due`, but was replaced.
    pub replaced: Option<&'a Frame>,
    side: Side<'a>,
}

/// Where most of the delay arose.
#[derive(Clone, Copy)]
enum Side<'a> {
    System(SystemDelay<'a>),
    Client(ClientDelay),
    Unknown,
}

/// Most of the delay came after a frame was ready, so it arose in the compositor or the display.
#[derive(Clone, Copy)]
pub struct SystemDelay<'a> {
    /// The late frame, or one that it replaced.
    pub ready_frame: &'a Frame,
    /// The flip that `ready_frame` was ready in time for.
    pub missed_flip: Time,
}

/// Most of the delay came before the frame could be shown.
#[derive(Clone, Copy)]
pub struct ClientDelay {
    /// The first time at which the frame could have been shown.
    pub earliest_flip: Time,
}

impl<'a> LateFrame<'a> {
    pub fn new(context: &'a FrameContext<'a>, due: Time) -> Self {
        let deadline = context.deadline(due);
        // A target belongs to one frame, so only a frame without a target can stand in for another.
        let replaced =
            context.replaced.filter(|replaced| !replaced.has_target() && !context.frame.has_target());
        let side = match replaced {
            Some(ready_frame) if ready_frame.finished() <= deadline => {
                Side::System(SystemDelay { ready_frame, missed_flip: due })
            }
            _ => side_with_more_delay(context, due),
        };
        Self { context, due, deadline, replaced, side }
    }

    /// How long after it was due the frame was shown.
    pub fn delay(&self) -> Span {
        self.context.flip - self.due
    }

    /// The frame that should have been shown at `due`: the replaced frame if there is one, else the late one.
    pub fn due_frame(&self) -> &'a Frame {
        self.replaced.unwrap_or(self.context.frame)
    }

    /// How long after the deadline the due frame was ready. Zero or negative if it was in time.
    pub fn overshoot(&self) -> Span {
        self.due_frame().finished() - self.deadline
    }

    pub fn system_delay(&self) -> Option<SystemDelay<'a>> {
        if let Side::System(delay) = self.side { Some(delay) } else { None }
    }

    pub fn client_delay(&self) -> Option<ClientDelay> {
        if let Side::Client(delay) = self.side { Some(delay) } else { None }
    }

    /// The overshoot, if the delay is on the client side and the due frame missed its deadline.
    pub fn missed_deadline(&self) -> Option<Span> {
        self.client_delay()?;
        let overshoot = self.overshoot();
        (overshoot > Span::ZERO).then_some(overshoot)
    }

    /// The overshoot, if the due frame missed its deadline by starting late rather than by taking longer.
    pub fn missed_deadline_by_late_start(&self) -> Option<Span> {
        let overshoot = self.missed_deadline()?;
        let excess = self.stage_excess().longest();
        let start_delay = -self.context.surface.start_to_due.excess(self.due - work_start(self.due_frame()));
        (excess < overshoot && start_delay > excess.max(overshoot / 2)).then_some(overshoot)
    }

    /// How much longer than usual each stage of the due frame took.
    pub fn stage_excess(&self) -> StageTimes {
        let times = StageTimes::of(self.due_frame());
        let history = self.context.surface;
        StageTimes { app: history.app_time.excess(times.app), gpu: history.gpu_time.excess(times.gpu) }
    }
}

/// Where the end of rendering is unknown, as under `observe` on X11, the GPU and the host cannot be told apart. Only a
/// frame that was handed over too late is known to be the client's.
fn side_without_ready_time<'a>(context: &FrameContext<'a>, due: Time) -> Side<'a> {
    let frame = context.frame;
    let lateness = frame.commit - due;
    // A stalled server keeps the app waiting in acquire, or in its last present.
    let last_present =
        context.replaced.or(context.previous.map(|previous| &previous.frame)).and_then(|it| it.present);
    let calls = [frame.acquire_begin.zip(frame.acquire), last_present.zip(frame.cpu_start)];
    let was_held_up = calls.into_iter().flatten().any(|(begin, end)| end - begin.max(due) > lateness / 2);
    let waited_longer_after = context.flip - frame.commit - context.period() * 2 > lateness;
    if !context.is_observed()
        || frame.ready.is_some()
        || lateness <= Span::ZERO
        || was_held_up
        || waited_longer_after
    {
        return Side::Unknown;
    }
    let earliest_flip =
        if context.on_fixed_vblank() { context.vblank_from(frame.commit) } else { frame.commit };
    Side::Client(ClientDelay { earliest_flip })
}

/// Splits the delay at the first time that the frame could have been shown, and picks the larger part.
fn side_with_more_delay<'a>(context: &FrameContext<'a>, due: Time) -> Side<'a> {
    let Some(earliest_flip) = context.earliest_flip() else { return side_without_ready_time(context, due) };
    let earliest_flip = earliest_flip.min(context.flip).max(due);
    let client_part = earliest_flip - due;
    // A host that claims no fixed rate may still repaint once a refresh. A late frame's wait for the next repaint
    // is then not the host's fault.
    let may_have_missed_repaint = context.is_observed()
        && !context.on_fixed_vblank()
        && context.frame.finished() > context.deadline(due);
    let repaint_wait = if may_have_missed_repaint { context.period() } else { Span::ZERO };
    let system_part = context.flip - earliest_flip - repaint_wait;
    let tolerance = context.tolerance();
    let system_added_more = system_part > tolerance && system_part + tolerance > client_part;
    if system_added_more || (client_part <= Span::ZERO && !may_have_missed_repaint) {
        Side::System(SystemDelay { ready_frame: context.frame, missed_flip: earliest_flip })
    } else {
        Side::Client(ClientDelay { earliest_flip })
    }
}
