//! wp_presentation. A feedback travels with its own commit, which Smithay's does not ensure.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation::{
    Request, WpPresentation,
};
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::{
    self, WpPresentationFeedback,
};
use wayland_server::Client;

use super::guard::{Init, Requests, global, route};
use crate::compositor::{Compositor, limits};

global!(WpPresentation => |_, presentation| presentation.clock_id(libc::CLOCK_MONOTONIC as u32));
route!(own: WpPresentation: (), WpPresentationFeedback: ());

impl Requests<WpPresentation, ()> for Compositor {
    fn request(&mut self, client: &Client, _: &WpPresentation, request: Request, (): &(), init: &mut Init) {
        if let Request::Feedback { surface, callback } = request {
            let feedback = init.init(callback, ());
            match self.surfaces.find_mut(&surface) {
                Some(surface) => {
                    surface.pending.feedbacks.push(feedback);
                    limits::REPLIES.admits(surface.pending.replies(), &self.display, client);
                }
                None => feedback.discarded(),
            }
        }
    }
}

impl Requests<WpPresentationFeedback, ()> for Compositor {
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
