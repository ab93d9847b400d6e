//! Checks that each `wp_presentation_feedback` gets exactly one event, and the right one of `presented` and
//! `discarded`.

use super::TRIES;
use crate::probe::client::{Client, Presented, Result, ShmSurface};
use crate::probe::stats::format_millis;
use crate::probe::{ProbeItem, require};
use crate::timing::Span;

pub const ALL: &[ProbeItem] = &[
    ProbeItem::check("lone-frame", "a frame is answered with no later commit to push it out", lone_frame),
    ProbeItem::check("every-feedback", "all feedbacks on one commit get the same answer", every_feedback),
    ProbeItem::check("destroyed-surface", "destroying a surface answers its feedbacks", destroyed_surface),
    ProbeItem::check("replaced", "replaced content is discarded", replaced),
    ProbeItem::check(
        "replaced-quietly",
        "content is discarded when a commit without feedback replaces it",
        replaced_without_feedback,
    ),
    ProbeItem::check(
        "empty-commit",
        "a commit with no new buffer does not discard the frame before it",
        empty_commit,
    ),
    ProbeItem::check("no-damage", "a frame without damage is answered", no_damage),
    ProbeItem::check("right-commit", "a flip is not credited to a commit that came after it", right_commit),
    ProbeItem::check("covered", "content that is covered is not reported as presented", covered),
];

/// The last frame before an idle period must get its event without a further commit.
/// <https://wayland.app/protocols/presentation-time#wp_presentation:request:feedback>
fn lone_frame(client: &mut Client) -> Result<String> {
    let (window, flip) = client.window()?;
    client.sleep_until(flip.vblank(10))?;
    let feedback = client.present(&window.surface)?;
    Ok(format!(
        "answered after {}",
        format_millis(client.wait_presented(&feedback)?.received - feedback.requested_at)
    ))
}

/// Several feedback objects for one commit must all deliver the same information.
/// <https://wayland.app/protocols/presentation-time#wp_presentation:request:feedback>
fn every_feedback(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let others = [client.feedback(&window.surface)?, client.feedback(&window.surface)?];
    let last = client.present_and_wait(&window.surface)?;
    for feedback in others {
        let outcome = client.wait_feedback(&feedback)?.map(|flip| (flip.time, flip.seq));
        require!(
            outcome == Some((last.time, last.seq)),
            "three feedbacks on one commit got different answers"
        );
    }
    Ok("three feedbacks, one answer".into())
}

/// Content that was never shown is discarded when its surface is destroyed.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback>
fn destroyed_surface(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let committed = client.present(&window.surface)?;
    let pending = client.feedback(&window.surface)?;
    window.toplevel.destroy();
    window.xdg.destroy();
    window.surface.wl.destroy();
    client.wait_feedback(&committed)?;
    let outcome = client.wait_feedback(&pending)?;
    require!(outcome.is_none(), "a feedback that was never committed was presented");
    Ok("committed and pending feedback answered".into())
}

/// Repeatedly commits a frame and immediately calls `replace`, which returns a flip by which the newer frame
/// was on screen.
fn replace_frames(
    client: &mut Client,
    surface: &ShmSurface,
    replace: impl Fn(&mut Client) -> Result<Presented>,
) -> Result<String> {
    let mut discarded = 0;
    for _ in 0..TRIES {
        let older = client.present(surface)?;
        let newer = replace(client)?;
        match client.wait_feedback(&older)? {
            // A compositor may latch the first frame before it reads the second.
            Some(older) => {
                require!(
                    older.time < newer.time,
                    "a frame was presented by the flip that showed its successor"
                );
            }
            None => discarded += 1,
        }
    }
    Ok(format!("{discarded} of {TRIES} discarded, {} shown before their successor", TRIES - discarded))
}

/// Content that is superseded before it is shown must be discarded.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:discarded>
fn replaced(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    replace_frames(client, &window.surface, |client| client.present_and_wait(&window.surface))
}

/// Superseded content must be discarded even if the newer commit requests no feedback.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:discarded>
fn replaced_without_feedback(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    // The newer frame must not request feedback, so its flip is learnt from a subsurface that commits just
    // after it.
    let (observer, subsurface) = client.subsurface(&window.surface)?;
    subsurface.set_desync();
    client.present_and_wait(&window.surface)?;
    replace_frames(client, &window.surface, |client| {
        window.surface.draw();
        window.surface.wl.commit();
        client.present_and_wait(&observer)
    })
}

/// A commit without a buffer leaves the previous content in place, so that content is still presented.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
fn empty_commit(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    for with_feedback in [false, true].repeat(TRIES / 2) {
        let frame = client.present(&window.surface)?;
        let empty = with_feedback.then(|| client.feedback(&window.surface)).transpose()?;
        window.surface.wl.commit();
        let with_or_without = if with_feedback { "with" } else { "without" };
        let outcome = client.wait_feedback(&frame)?;
        require!(
            outcome.is_some(),
            "an empty commit {with_or_without} feedback discarded the frame before it"
        );
        if let Some(feedback) = empty {
            client.wait_feedback(&feedback)?;
        }
    }
    Ok(format!("{TRIES} frames kept"))
}

/// A commit without damage needs no repaint, but its feedback must still get an event.
/// <https://wayland.app/protocols/presentation-time#wp_presentation:request:feedback>
fn no_damage(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    for _ in 0..TRIES {
        window.surface.attach();
        let feedback = client.commit(&window.surface)?;
        client.wait_feedback(&feedback)?;
    }
    Ok(format!("{TRIES} frames answered"))
}

/// A flip must be reported for the commit that it showed. The second frame is committed ever closer to the
/// first one's flip, so that some commits fall between the latch and the flip.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
fn right_commit(client: &mut Client) -> Result<String> {
    let (window, mut flip) = client.window()?;
    let mut both_shown = 0;
    for step in 0..TRIES {
        let first = client.present(&window.surface)?;
        let lead = flip.period().mul_f64(0.7f64.powi(step as i32 + 1));
        client.sleep_until(flip.vblank_after(first.requested_at + flip.period() / 2) - lead)?;
        let second = client.present(&window.surface)?;
        flip = client.wait_presented(&second)?;
        let early = second.requested_at - flip.time;
        require!(
            early <= Span::ZERO,
            "a frame was presented {} before it was committed",
            format_millis(early)
        );
        if let Some(first) = client.wait_feedback(&first)? {
            require!(first.time < flip.time, "two frames of one surface were credited with the same flip");
            both_shown += 1;
        }
    }
    Ok(format!("{both_shown} of {TRIES} pairs straddled a latch"))
}

/// Content that the user never saw must be discarded.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:discarded>
fn covered(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let (beneath, subsurface) = client.subsurface(&window.surface)?;
    subsurface.set_desync();
    subsurface.place_below(&window.surface.wl);
    // A desktop may fade a new window in, and so show what lies beneath it.
    client.sleep_until(client.now() + Span::from_millis(500))?;
    client.present_and_wait(&window.surface)?;
    let feedback = client.present(&beneath)?;
    client.present_settling_frames(&window.surface)?;
    // A compositor may hold the event back until the content is replaced.
    beneath.draw();
    beneath.wl.commit();
    let outcome = client.wait_feedback(&feedback)?;
    require!(outcome.is_none(), "a subsurface wholly beneath its opaque parent was presented");
    Ok("discarded".into())
}
