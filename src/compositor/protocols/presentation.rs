//! presentation-time: collects the feedback objects for each surface's next commit.
//!
//! Smithay's implementation is not used, because it can report one commit's outcome on another commit's feedback.
//! <https://wayland.app/protocols/presentation-time#wp_presentation:request:feedback>

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation::{
    Request, WpPresentation,
};
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::{
    self, WpPresentationFeedback,
};
use wayland_server::Client;

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::{Compositor, limits};

// <https://wayland.app/protocols/presentation-time#wp_presentation:event:clock_id>
global!(WpPresentation => |_, presentation| presentation.clock_id(libc::CLOCK_MONOTONIC as u32));
route!(own: WpPresentation: (), WpPresentationFeedback: ());

impl RequestHandler<WpPresentation, ()> for Compositor {
    fn request(&mut self, client: &Client, _: &WpPresentation, request: Request, (): &(), init: &mut Init) {
        if let Request::Feedback { surface, callback } = request {
            let feedback = init.init(callback, ());
            match self.surfaces.find_mut(&surface) {
                Some(surface) => {
                    surface.pending.feedbacks.push(feedback);
                    limits::FEEDBACKS_AND_CALLBACKS.enforce(
                        surface.pending.feedback_and_callback_count(),
                        &self.display,
                        client,
                    );
                }
                None => feedback.discarded(),
            }
        }
    }
}

/// This interface has no requests.
impl RequestHandler<WpPresentationFeedback, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        _: &WpPresentationFeedback,
        _: wp_presentation_feedback::Request,
        (): &(),
        _: &mut Init,
    ) {
    }
}
