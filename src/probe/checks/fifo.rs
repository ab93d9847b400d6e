//! fifo-v1: a barrier keeps a frame on screen for a refresh.

use wayland_protocols::wp::fifo::v1::client::wp_fifo_v1::WpFifoV1;

use super::TRIES;
use crate::probe::client::{Client, Feedback, Presented, Result, Surface};
use crate::probe::stats::millis;
use crate::probe::{Item, require};
use crate::timing::Span;

pub const ALL: &[Item] = &[
    Item::check("fifo-order", "each FIFO frame gets a refresh of its own, in order", order),
    Item::check("fifo-rate", "the empty second commit of Mesa's FIFO present costs no refresh", rate),
    Item::check("fifo-wait-only", "a commit with only a wait and a feedback is answered", wait_only),
    Item::check("fifo-no-damage", "the barrier of a commit without damage clears", no_damage),
    Item::check("fifo-subsurface", "a synchronized subsurface ignores the wait", synchronized),
    Item::check("fifo-hidden", "the queue of a covered or unmapped surface keeps moving", hidden),
];

fn queue(client: &Client, surface: &Surface, fifo: &WpFifoV1) -> Result<Feedback> {
    fifo.set_barrier();
    fifo.wait_barrier();
    client.present(surface)
}

/// The flips of FIFO frames, all of which must be shown.
fn flips_in_order(client: &mut Client, feedbacks: &[Feedback]) -> Result<Vec<Presented>> {
    let answers =
        feedbacks.iter().map(|feedback| client.wait_feedback(feedback)).collect::<Result<Vec<_>>>()?;
    let flips: Vec<_> = answers.into_iter().flatten().collect();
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

fn order(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    let feedbacks = (0..TRIES).map(|_| queue(client, &window.surface, &fifo)).collect::<Result<Vec<_>>>()?;
    Ok(format!("{} frames sent at once were all shown", flips_in_order(client, &feedbacks)?.len()))
}

fn rate(client: &mut Client) -> Result<String> {
    let (window, flip) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    let timer = client.timer(&window.surface).ok();
    let mut feedbacks = Vec::new();
    for refreshes in 2..2 + 2 * TRIES as i64 {
        if let Some(timer) = &timer {
            timer.aim(flip.vblank(refreshes) - Span::from_micros(500));
        }
        feedbacks.push(queue(client, &window.surface, &fifo)?);
        fifo.wait_barrier();
        window.surface.wl.commit();
    }
    let flips = flips_in_order(client, &feedbacks)?;
    let at_rate = flips.windows(2).filter(|pair| pair[1].refreshes_since(pair[0].time) <= 1).count();
    let seen = format!("{at_rate} of {} frames came one refresh after the last", flips.len() - 1);
    require!(at_rate > 0, "{seen}");
    Ok(seen)
}

fn wait_only(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    queue(client, &window.surface, &fifo)?;
    for _ in 0..2 {
        fifo.wait_barrier();
        let feedback = client.commit(&window.surface)?;
        client.wait_feedback(&feedback)?;
    }
    Ok("behind a frame, and on an idle output".into())
}

fn no_damage(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    for _ in 0..3 {
        fifo.set_barrier();
        fifo.wait_barrier();
        window.surface.wl.commit();
    }
    let feedback = queue(client, &window.surface, &fifo)?;
    Ok(format!("three barriers cleared in {}", millis(client.flip(&feedback)?.time - feedback.asked)))
}

fn synchronized(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let (child, _role) = client.subsurface(&window.surface)?;
    let fifo = client.fifo(&child)?;
    client.show(&window.surface)?;
    let mut feedbacks = Vec::new();
    for _ in 0..TRIES {
        feedbacks.push(queue(client, &child, &fifo)?);
        window.surface.wl.commit();
    }
    let mut times = Vec::new();
    for feedback in &feedbacks {
        times.extend(client.wait_feedback(feedback)?.map(|flip| flip.time));
    }
    times.dedup();
    let seen = format!("{TRIES} frames sent at once took {} flips", times.len());
    require!(times.len() < TRIES, "{seen}");
    Ok(seen)
}

fn hidden(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let (child, role) = client.subsurface(&window.surface)?;
    let fifo = client.fifo(&child)?;
    role.set_desync();
    role.place_below(&window.surface.wl);
    client.show(&window.surface)?;
    let drain = |client: &mut Client| {
        let start = client.now();
        let feedbacks = (0..4).map(|_| queue(client, &child, &fifo)).collect::<Result<Vec<_>>>()?;
        // The last may wait until it is replaced.
        for feedback in &feedbacks[..3] {
            client.wait_feedback(feedback)?;
        }
        Ok(millis((client.now() - start) / 3))
    };
    let covered = drain(client)?;
    window.surface.wl.attach(None, 0, 0);
    window.surface.wl.commit();
    Ok(format!("a frame every {covered} when covered, every {} when unmapped", drain(client)?))
}
