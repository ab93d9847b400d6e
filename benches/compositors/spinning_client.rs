//! Measures the lead beside a busy surface with a client that, unlike the probe, keeps the CPU until it commits.

use crate::client::{Client, Presented, ShmSurface};
use crate::timing::Span;

/// The times from commit to vblank to try first. Longer ones follow in steps of a millisecond.
const LEADS_MICROS: [i64; 7] = [100, 250, 300, 500, 750, 1_000, 1_500];
const FRAMES: usize = 100;
/// A lead is given up at this miss.
const LAST_MISS: usize = 6;
/// For how long before each commit the client spins. Until then it redraws its subsurface.
const SPIN_TIME: Span = Span::from_millis(2);

/// The first lead that is enough. All are tried in one session, so the compositor keeps what it learns from the
/// shorter ones.
pub fn shortest_lead(mut client: Client, warm_up_frames: usize) -> Option<Span> {
    let (window, _) = client.window().unwrap();
    let (busy, subsurface) = client.subsurface(&window.surface).unwrap();
    subsurface.set_desync();
    busy.animate();
    (0..warm_up_frames).for_each(|_| _ = client.present_and_wait(&window.surface).unwrap());
    let mut flip = client.present_settling_frames(&window.surface).unwrap();
    let max_lead = flip.period() * 3;
    let leads = LEADS_MICROS.into_iter().chain((2_000..).step_by(1_000)).map(Span::from_micros);
    leads.take_while(|&lead| lead <= max_lead).find(|&lead| {
        let misses = (0..FRAMES).filter(|_| !is_on_time(&mut client, &window.surface, &mut flip, lead));
        misses.take(LAST_MISS).count() < LAST_MISS
    })
}

/// Commits a frame `lead` before a vblank, and returns whether it was shown by then. Updates `flip`.
fn is_on_time(client: &mut Client, surface: &ShmSurface, flip: &mut Presented, lead: Span) -> bool {
    let vblank = flip.vblank_after(client.now() + lead + SPIN_TIME);
    client.sleep_until(vblank - lead - SPIN_TIME).unwrap();
    while client.now() < vblank - lead {}
    *flip = client.present_and_wait(surface).unwrap();
    flip.refreshes_since(vblank) <= 0
}
