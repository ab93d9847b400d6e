//! Finds where an X window lies within its toplevel, and whether a Wayland surface can stand in for it.

use x11rb::errors::ReplyError;
use x11rb::protocol::xproto::{ConnectionExt as _, GetGeometryReply, MapState, Window, WindowClass};
use x11rb::rust_connection::RustConnection;

use crate::render::{LogicalPoint, LogicalRect, LogicalSize};

/// The default is that of a window which does not exist.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct WindowPlace {
    /// The window's ancestor among the root's children, or itself. `None` unless all up to that one are mapped.
    pub toplevel: Option<Window>,
    /// Its corner, from the toplevel's.
    pub offset: LogicalPoint,
    pub size: LogicalSize,
    /// The part that its ancestors leave of it, from its own corner.
    pub visible: LogicalRect,
    /// Whether what is drawn to it reaches its toplevel as one rectangle.
    pub can_have_stand_in: bool,
}

/// The inside of a window, in its parent's coordinates.
pub fn inner_rect(geometry: &GetGeometryReply) -> LogicalRect {
    let border = i32::from(geometry.border_width);
    let corner = (i32::from(geometry.x) + border, i32::from(geometry.y) + border);
    LogicalRect::new(corner.into(), (geometry.width.into(), geometry.height.into()).into())
}

/// Toolkits keep windows of one pixel for the focus and as temporary parents.
fn is_more_than_a_pixel(size: LogicalSize) -> bool {
    size.w > 1 || size.h > 1
}

impl WindowPlace {
    /// `follow` is called for the window and each ancestor before it is read, so that no later change is missed.
    pub fn read(
        connection: &RustConnection,
        window: Window,
        follow: impl Fn(Window) -> Result<(), ReplyError>,
    ) -> Result<Self, ReplyError> {
        let mut place = Self::default();
        let (mut is_mapped, mut is_covered) = (true, false);
        let (mut current, mut came_from) = (window, None);
        loop {
            follow(current)?;
            let rect = inner_rect(&connection.get_geometry(current)?.reply()?);
            let tree = connection.query_tree(current)?.reply()?;
            is_mapped &= connection.get_window_attributes(current)?.reply()?.map_state != MapState::UNMAPPED;
            if current == window {
                (place.size, place.visible) = (rect.size, LogicalRect::from_size(rect.size));
            }
            let clip = LogicalRect::new(LogicalPoint::default() - place.offset, rect.size);
            place.visible = place.visible.intersection(clip).unwrap_or_default();
            // Children are listed from the bottom up.
            let above = tree.children.iter().rev().take_while(|&&child| Some(child) != came_from);
            let visible = LogicalRect::new(place.visible.loc + place.offset, place.visible.size);
            // One that has been destroyed meanwhile covers nothing.
            is_covered |= above.into_iter().any(|&child| covers(connection, child, visible).unwrap_or(false));
            if tree.parent == tree.root || tree.parent == x11rb::NONE {
                break;
            }
            place.offset += rect.loc;
            (current, came_from) = (tree.parent, Some(current));
        }
        // Wine parks a window under a parent of one pixel, and copies each frame from it to the real window.
        let is_off_screen = is_more_than_a_pixel(place.size) && !is_more_than_a_pixel(place.visible.size);
        let can_have_stand_in = !is_covered && !is_off_screen;
        Ok(Self { toplevel: is_mapped.then_some(current), can_have_stand_in, ..place })
    }
}

/// Whether `window` draws over `area`, which is in the coordinates of its parent.
fn covers(connection: &RustConnection, window: Window, area: LogicalRect) -> Result<bool, ReplyError> {
    let attributes = connection.get_window_attributes(window)?.reply()?;
    if attributes.map_state == MapState::UNMAPPED || attributes.class == WindowClass::INPUT_ONLY {
        return Ok(false);
    }
    let rect = inner_rect(&connection.get_geometry(window)?.reply()?);
    Ok(rect.intersection(area).is_some_and(|overlap| is_more_than_a_pixel(overlap.size)))
}
