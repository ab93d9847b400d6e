//! commit-timing-v1: lets a client give the earliest time at which its next commit may be presented.
//!
//! <https://wayland.app/protocols/commit-timing-v1>

use smithay::reexports::wayland_protocols::wp::commit_timing::v1::server::wp_commit_timer_v1::{
    self as timer, WpCommitTimerV1,
};
use smithay::reexports::wayland_protocols::wp::commit_timing::v1::server::wp_commit_timing_manager_v1::{
    self as manager, WpCommitTimingManagerV1,
};
use wayland_server::backend::ClientId;
use wayland_server::{Client, Resource};

use super::dispatch::{Init, RequestHandler, global, route};
use crate::compositor::Compositor;
use crate::compositor::surface::SurfaceExtension;
use crate::protocol::join;
use crate::scheduler::SurfaceId;
use crate::timing::Time;

const NANOS_PER_SEC: u32 = 1_000_000_000;

global!(WpCommitTimingManagerV1);
route!(own: WpCommitTimingManagerV1: (), WpCommitTimerV1: SurfaceId);

impl RequestHandler<WpCommitTimingManagerV1, ()> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpCommitTimingManagerV1,
        request: manager::Request,
        (): &(),
        init: &mut Init,
    ) {
        // <https://wayland.app/protocols/commit-timing-v1#wp_commit_timing_manager_v1:request:get_timer>
        let manager::Request::GetTimer { id, surface } = request else { return };
        let added = self.surfaces.add_extension(&surface, SurfaceExtension::CommitTimer);
        match added {
            Some(surface) => _ = init.init(id, surface),
            None => resource
                .post_error(manager::Error::CommitTimerExists, "the surface already has a commit timer"),
        }
    }
}

impl RequestHandler<WpCommitTimerV1, SurfaceId> for Compositor {
    fn request(
        &mut self,
        _: &Client,
        resource: &WpCommitTimerV1,
        request: timer::Request,
        &id: &SurfaceId,
        _: &mut Init,
    ) {
        // <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
        let timer::Request::SetTimestamp { tv_sec_hi, tv_sec_lo, tv_nsec } = request else { return };
        let Some(surface) = self.surfaces.get_mut(id) else {
            return resource.post_error(timer::Error::SurfaceDestroyed, "the surface is gone");
        };
        if tv_nsec >= NANOS_PER_SEC {
            return resource.post_error(timer::Error::InvalidTimestamp, "tv_nsec must be below one second");
        }
        // Saturate, so that a time too large to hold is never reached instead of wrapping into the past.
        let nanos =
            join(tv_sec_hi, tv_sec_lo).saturating_mul(NANOS_PER_SEC.into()).saturating_add(tv_nsec.into());
        let previous = surface.pending.timestamp.replace(Time::from_nanos(nanos));
        if previous.is_some() {
            resource.post_error(timer::Error::TimestampExists, "the next commit already has a timestamp");
        }
    }

    /// A timestamp that is already set stays in force.
    /// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:destroy>
    fn destroyed(&mut self, _: &WpCommitTimerV1, &id: &SurfaceId, _: ClientId) {
        self.surfaces.remove_extension(id, SurfaceExtension::CommitTimer);
    }
}
