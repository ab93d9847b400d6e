//! Checks of fifo-v1, in which a barrier keeps a frame on screen for at least one refresh.

use wayland_protocols::wp::fifo::v1::client::wp_fifo_v1::WpFifoV1;

use super::TRIES;
use crate::probe::client::{Client, FeedbackRequest, Presented, Result, ShmSurface};
use crate::probe::stats::format_millis;
use crate::probe::{ProbeItem, require};
use crate::timing::Span;

pub const ALL: &[ProbeItem] = &[
    ProbeItem::check("fifo-order", "each FIFO frame gets a refresh of its own, in order", order),
    ProbeItem::check("fifo-rate", "the empty second commit of Mesa's FIFO present costs no refresh", rate),
    ProbeItem::check("fifo-wait-only", "a commit with only a wait and a feedback is answered", wait_only),
    ProbeItem::check("fifo-no-damage", "the barrier of a commit without damage clears", no_damage),
    ProbeItem::check("fifo-subsurface", "a synchronized subsurface ignores the wait", synchronized),
    ProbeItem::check("fifo-hidden", "the queue of a covered or unmapped surface keeps moving", hidden),
];

fn present_fifo(client: &Client, surface: &ShmSurface, fifo: &WpFifoV1) -> Result<FeedbackRequest> {
    fifo.set_barrier();
    fifo.wait_barrier();
    client.present(surface)
}

/// Waits for the flips of FIFO frames, and fails unless each was shown by a flip of its own, in order.
fn flips_in_order(client: &mut Client, feedbacks: &[FeedbackRequest]) -> Result<Vec<Presented>> {
    let outcomes =
        feedbacks.iter().map(|feedback| client.wait_feedback(feedback)).collect::<Result<Vec<_>>>()?;
    let flips: Vec<_> = outcomes.into_iter().flatten().collect();
    require!(
        flips.len() == feedbacks.len(),
        "only {} of {} FIFO frames were shown",
        flips.len(),
        feedbacks.len()
    );
    require!(
        flips.windows(2).all(|pair| pair[0].time < pair[1].time),
        "FIFO frames shared a flip, or swapped"
    );
    Ok(flips)
}

/// A commit that waits is not applied until the barrier of the commit before it has cleared.
/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier>
fn order(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    let feedbacks =
        (0..TRIES).map(|_| present_fifo(client, &window.surface, &fifo)).collect::<Result<Vec<_>>>()?;
    Ok(format!("{} frames sent at once were all shown", flips_in_order(client, &feedbacks)?.len()))
}

/// Mesa follows each frame with an empty commit that only waits. That commit sets no barrier, so it must not
/// cost a refresh.
/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier>
fn rate(client: &mut Client) -> Result<String> {
    let (window, flip) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    let timer = client.timer(&window.surface).ok();
    let mut feedbacks = Vec::new();
    for refreshes in 2..2 + 2 * TRIES as i64 {
        if let Some(timer) = &timer {
            timer.set_timestamp(flip.vblank(refreshes) - Span::from_micros(500));
        }
        feedbacks.push(present_fifo(client, &window.surface, &fifo)?);
        fifo.wait_barrier();
        window.surface.wl.commit();
    }
    let flips = flips_in_order(client, &feedbacks)?;
    let consecutive = flips.windows(2).filter(|pair| pair[1].refreshes_since(pair[0].time) <= 1).count();
    let detail = format!("{consecutive} of {} frames came one refresh after the last", flips.len() - 1);
    require!(consecutive > 0, "{detail}");
    Ok(detail)
}

/// A commit that only waits is still a content update, so its feedback must get an event.
/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier>
fn wait_only(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    present_fifo(client, &window.surface, &fifo)?;
    for _ in 0..2 {
        fifo.wait_barrier();
        let feedback = client.commit(&window.surface)?;
        client.wait_feedback(&feedback)?;
    }
    Ok("behind a frame, and on an idle output".into())
}

/// A barrier clears after the next latching deadline, even if nothing needs a repaint.
/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier>
fn no_damage(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    for _ in 0..3 {
        fifo.set_barrier();
        fifo.wait_barrier();
        window.surface.wl.commit();
    }
    let feedback = present_fifo(client, &window.surface, &fifo)?;
    Ok(format!(
        "three barriers cleared in {}",
        format_millis(client.wait_presented(&feedback)?.time - feedback.requested_at)
    ))
}

/// A subsurface in synchronized mode must ignore the wait.
/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier>
fn synchronized(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let (child, _subsurface) = client.subsurface(&window.surface)?;
    let fifo = client.fifo(&child)?;
    client.present_and_wait(&window.surface)?;
    let mut feedbacks = Vec::new();
    for _ in 0..TRIES {
        feedbacks.push(present_fifo(client, &child, &fifo)?);
        window.surface.wl.commit();
    }
    let mut times = Vec::new();
    for feedback in &feedbacks {
        times.extend(client.wait_feedback(feedback)?.map(|flip| flip.time));
    }
    times.dedup();
    let detail = format!("{TRIES} frames sent at once took {} flips", times.len());
    require!(times.len() < TRIES, "{detail}");
    Ok(detail)
}

/// A compositor may throttle a hidden surface or ignore its waits, but must let it make progress.
/// <https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier>
fn hidden(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let (child, subsurface) = client.subsurface(&window.surface)?;
    let fifo = client.fifo(&child)?;
    subsurface.set_desync();
    subsurface.place_below(&window.surface.wl);
    client.present_and_wait(&window.surface)?;
    let time_per_frame = |client: &mut Client| {
        let start = client.now();
        let feedbacks = (0..4).map(|_| present_fifo(client, &child, &fifo)).collect::<Result<Vec<_>>>()?;
        // A compositor may hold back the last frame's event until that frame is replaced.
        for feedback in &feedbacks[..3] {
            client.wait_feedback(feedback)?;
        }
        Ok(format_millis((client.now() - start) / 3))
    };
    let covered = time_per_frame(client)?;
    window.surface.wl.attach(None, 0, 0);
    window.surface.wl.commit();
    Ok(format!("a frame every {covered} when covered, every {} when unmapped", time_per_frame(client)?))
}
