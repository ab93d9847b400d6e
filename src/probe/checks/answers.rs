//! Each feedback gets one answer, and the right one.

use super::TRIES;
use crate::probe::client::{Client, Presented, Result, Surface};
use crate::probe::stats::millis;
use crate::probe::{Item, require};
use crate::timing::Span;

pub const ALL: &[Item] = &[
    Item::check("lone-frame", "a frame is answered with no later commit to push it out", lone_frame),
    Item::check("every-feedback", "all feedbacks on one commit get the same answer", every_feedback),
    Item::check("destroyed-surface", "destroying a surface answers its feedbacks", destroyed_surface),
    Item::check("replaced", "replaced content is discarded", replaced),
    Item::check(
        "replaced-quietly",
        "content is discarded when a commit without feedback replaces it",
        quietly,
    ),
    Item::check(
        "empty-commit",
        "a commit with no new buffer does not discard the frame before it",
        empty_commit,
    ),
    Item::check("no-damage", "a frame without damage is answered", no_damage),
    Item::check("right-commit", "a flip is not credited to a commit that came after it", right_commit),
    Item::check("covered", "content that is covered is not reported as presented", covered),
];

fn lone_frame(client: &mut Client) -> Result<String> {
    let (window, flip) = client.window()?;
    client.sleep_until(flip.vblank(10))?;
    let feedback = client.present(&window.surface)?;
    Ok(format!("answered after {}", millis(client.flip(&feedback)?.received - feedback.asked)))
}

fn every_feedback(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let others = [client.feedback(&window.surface)?, client.feedback(&window.surface)?];
    let last = client.show(&window.surface)?;
    for feedback in others {
        let answer = client.wait_feedback(&feedback)?.map(|flip| (flip.time, flip.seq));
        require!(
            answer == Some((last.time, last.seq)),
            "three feedbacks on one commit got different answers"
        );
    }
    Ok("three feedbacks, one answer".into())
}

fn destroyed_surface(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let committed = client.present(&window.surface)?;
    let pending = client.feedback(&window.surface)?;
    window.toplevel.destroy();
    window.xdg.destroy();
    window.surface.wl.destroy();
    client.wait_feedback(&committed)?;
    require!(client.wait_feedback(&pending)?.is_none(), "a feedback that was never committed was presented");
    Ok("committed and pending feedback answered".into())
}

/// Sends a frame and at once `replace`, which gives the flip by which the newer frame was on screen.
fn replace_frames(
    client: &mut Client,
    surface: &Surface,
    replace: impl Fn(&mut Client) -> Result<Presented>,
) -> Result<String> {
    let mut discarded = 0;
    for _ in 0..TRIES {
        let older = client.present(surface)?;
        let newer = replace(client)?;
        match client.wait_feedback(&older)? {
            // A compositor may take the first frame before it reads the second.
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

fn replaced(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    replace_frames(client, &window.surface, |client| client.show(&window.surface))
}

fn quietly(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    // The newer frame may not ask when it was shown, so a surface that commits just after it asks instead.
    let (witness, role) = client.subsurface(&window.surface)?;
    role.set_desync();
    client.show(&window.surface)?;
    replace_frames(client, &window.surface, |client| {
        window.surface.draw();
        window.surface.wl.commit();
        client.show(&witness)
    })
}

fn empty_commit(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    for with_feedback in [false, true].repeat(TRIES / 2) {
        let frame = client.present(&window.surface)?;
        let empty = with_feedback.then(|| client.feedback(&window.surface)).transpose()?;
        window.surface.wl.commit();
        let how = if with_feedback { "with" } else { "without" };
        require!(
            client.wait_feedback(&frame)?.is_some(),
            "an empty commit {how} feedback discarded the frame before it"
        );
        empty.map(|feedback| client.wait_feedback(&feedback)).transpose()?;
    }
    Ok(format!("{TRIES} frames kept"))
}

fn no_damage(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    for _ in 0..TRIES {
        window.surface.attach();
        let feedback = client.commit(&window.surface)?;
        client.wait_feedback(&feedback)?;
    }
    Ok(format!("{TRIES} frames answered"))
}

/// Commits a second frame ever closer to the first one's flip, so that some come between its latch and its flip.
fn right_commit(client: &mut Client) -> Result<String> {
    let (window, mut flip) = client.window()?;
    let mut both_shown = 0;
    for step in 0..TRIES {
        let first = client.present(&window.surface)?;
        let lead = flip.period().mul_f64(0.7f64.powi(step as i32 + 1));
        client.sleep_until(flip.vblank_after(first.asked + flip.period() / 2) - lead)?;
        let second = client.present(&window.surface)?;
        flip = client.flip(&second)?;
        let early = second.asked - flip.time;
        require!(early <= Span::ZERO, "a frame was presented {} before it was committed", millis(early));
        if let Some(first) = client.wait_feedback(&first)? {
            require!(first.time < flip.time, "two frames of one surface were credited with the same flip");
            both_shown += 1;
        }
    }
    Ok(format!("{both_shown} of {TRIES} pairs straddled a latch"))
}

fn covered(client: &mut Client) -> Result<String> {
    let (window, _) = client.window()?;
    let (beneath, role) = client.subsurface(&window.surface)?;
    role.set_desync();
    role.place_below(&window.surface.wl);
    // A desktop may fade a new window in, and so show what lies beneath it.
    client.sleep_until(client.now() + Span::from_millis(500))?;
    client.show(&window.surface)?;
    let feedback = client.present(&beneath)?;
    client.settle(&window.surface)?;
    // Its answer may wait until it is replaced.
    beneath.draw();
    beneath.wl.commit();
    require!(
        client.wait_feedback(&feedback)?.is_none(),
        "a subsurface wholly beneath its opaque parent was presented"
    );
    Ok("discarded".into())
}
