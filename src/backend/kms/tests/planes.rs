//! The cursor plane and the overlay plane.

use smithay::backend::allocator::Modifier;

use super::{ms, on_each};
use crate::backend::BackendEvent;
use crate::backend::kms::device::{FlipCommit, UpperPlane};
use crate::backend::kms::fake::{FakeDevice, Fault, HARDWARE, PROFILES, Profile, fixed};
use crate::backend::kms::flipper::Flipper;
use crate::backend::kms::planes::Planes;
use crate::render::{ElementKind, Picture, Pixels, Region, SceneElement, SharedPicture, SurfaceView};
use crate::timing::Time;

const HOTSPOT: (i32, i32) = (2, 3);

struct Display {
    flipper: Flipper<FakeDevice>,
    planes: Planes,
}

impl Display {
    fn new(profile: Profile, fault: Option<Fault>) -> Self {
        Self {
            flipper: Flipper::fake(profile, fixed(100.0), fault),
            planes: Planes::new((1920, 1080).into()),
        }
    }

    fn assign(&mut self, overlays: &[&SceneElement]) -> Result<(), &'static str> {
        let now = self.flipper.device.now;
        self.planes.assign(&mut self.flipper.device, 10, overlays, now)
    }

    /// Returns how many planes the flip named.
    fn flip(&mut self, tear: bool) -> usize {
        let planes = self.planes.changes();
        let count = planes.len();
        self.flipper
            .submit(
                FlipCommit { planes, ..FlipCommit::of(Modifier::I915_x_tiled) },
                tear,
                self.flipper.device.now,
            )
            .unwrap();
        let events = std::iter::repeat_with(|| self.flipper.step(Time::MAX))
            .find(|events| !events.is_empty())
            .unwrap();
        assert!(matches!(events[..], [BackendEvent::Flipped(_)]), "{events:?}");
        self.planes.flipped();
        count
    }

    /// The position of a plane, and the first and the last byte that it shows.
    fn shown(&self, plane: UpperPlane) -> Option<((i32, i32), u8, u8)> {
        let state = self.flipper.device.planes[plane as usize]?;
        let bytes = &self.flipper.device.plane_memory[state.framebuffer as usize];
        Some((state.rect.loc.into(), bytes[0], bytes[bytes.len() - 1]))
    }
}

fn picture(side: i32, byte: u8) -> SharedPicture {
    Picture::new(
        Pixels::Memory(vec![byte; (side * side * 4) as usize]),
        SurfaceView::identity((side, side).into()),
    )
}

fn element(picture: &SharedPicture, kind: ElementKind, position: (i32, i32)) -> SceneElement {
    let mut element = SceneElement::new(None, picture, position.into(), Region::default());
    element.kind = kind;
    element
}

fn cursor(picture: &SharedPicture, position: (i32, i32)) -> SceneElement {
    element(picture, ElementKind::Cursor { hotspot: HOTSPOT.into() }, position)
}

#[test]
fn the_cursor_moves_on_its_plane_without_another_test_until_it_crosses_an_edge() {
    on_each(PROFILES, |profile| {
        let mut display = Display::new(profile, None);
        let arrow = picture(16, 1);
        for (position, named, tests) in [((5, 5), 1, 1), ((5, 5), 0, 1), ((90, 9), 1, 1), ((-4, 9), 1, 2)] {
            display.assign(&[&cursor(&arrow, position)]).unwrap();
            assert_eq!((display.flip(false), display.flipper.device.test_count), (named, tests));
            assert_eq!(display.shown(UpperPlane::Cursor), Some((position, 1, 0)));
        }
        assert_eq!(
            display.flipper.device.planes[UpperPlane::Cursor as usize].unwrap().hotspot,
            HOTSPOT.into()
        );
        display.assign(&[]).unwrap();
        assert_eq!((display.flip(false), display.flipper.device.planes), (1, [None; 2]));
    });
}

#[test]
fn the_hud_takes_an_overlay_plane_and_is_never_redrawn_while_on_screen() {
    on_each(PROFILES, |profile| {
        let mut display = Display::new(profile, None);
        let arrow = cursor(&picture(16, 9), (500, 500));
        let mut show_hud = |byte| {
            let before = display.shown(UpperPlane::Overlay);
            display.assign(&[&element(&picture(300, byte), ElementKind::Overlay, (8, 8)), &arrow])?;
            assert_eq!(display.shown(UpperPlane::Overlay), before);
            display.flip(false);
            Ok([UpperPlane::Overlay, UpperPlane::Cursor].map(|plane| display.shown(plane)))
        };
        for byte in 1..5 {
            let both = [Some(((8, 8), byte, byte)), Some(((500, 500), 9, 0))];
            assert_eq!(
                show_hud(byte),
                if profile.has_overlay && profile.driver != "nvidia-drm" {
                    Ok(both)
                } else {
                    Err("the display has no usable overlay plane")
                }
            );
        }
    });
}

#[test]
fn what_no_plane_can_show_is_composed_with_the_reason() {
    on_each(PROFILES, |profile| {
        let arrow = cursor(&picture(16, 1), (5, 5));
        let scaled = picture(16, 1);
        let view = SurfaceView { size: (32, 32).into(), ..scaled.borrow().view() };
        scaled.borrow_mut().update(None, view, &Region::default());
        for (overlays, fault, words) in [
            (vec![&cursor(&picture(257, 1), (5, 5))], None, "too large"),
            (vec![&cursor(&scaled, (5, 5))], None, "unscaled"),
            (vec![&arrow; 3], None, "more overlays than planes"),
            (vec![&arrow], Some(Fault::RefusesUpperPlanes), "refuses"),
        ] {
            let mut display = Display::new(profile, fault);
            assert!(display.assign(&overlays).unwrap_err().contains(words), "{words}");
            assert_eq!(display.flip(false), 0);
        }
        let mut display = Display::new(profile, None);
        display.assign(&[&arrow]).unwrap();
        assert!(display.planes.flip_lost());
        assert!(display.assign(&[&arrow]).unwrap_err().contains("failed a flip"));
        // The lost flip may have turned the plane on after all.
        assert_eq!(display.planes.changes(), [(UpperPlane::Cursor, None)]);
        assert_eq!([display.flip(false), display.flip(false)], [1, 0]);
    });
}

#[test]
fn planes_give_way_to_tearing() {
    on_each(HARDWARE, |profile| {
        let mut display = Display::new(profile, None);
        let arrow = cursor(&picture(16, 1), (5, 5));
        display.assign(&[&arrow]).unwrap();
        display.flip(false);
        for _ in 0..10 {
            display.flipper.device.now += ms(1.0);
            display.planes.tearing_requested(display.flipper.device.now);
            assert!(display.assign(&[&arrow]).unwrap_err().contains("cannot tear"));
            display.flip(true);
        }
        assert!(display.flipper.device.flips.iter().filter(|flip| flip.torn).count() >= 7);
        display.flipper.device.now += ms(1_000.0);
        assert_eq!(display.assign(&[&arrow]), Ok(()));
    });
}
