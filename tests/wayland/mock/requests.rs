//! The mock compositor's request handlers. An object's user data is the index of its surface.

use wayland_protocols::wp::commit_timing::v1::server::{wp_commit_timer_v1, wp_commit_timing_manager_v1};
use wayland_protocols::wp::fifo::v1::server::{wp_fifo_manager_v1, wp_fifo_v1};
use wayland_protocols::wp::presentation_time::server::{wp_presentation, wp_presentation_feedback};
use wayland_protocols::wp::tearing_control::v1::server::{
    wp_tearing_control_manager_v1, wp_tearing_control_v1,
};
use wayland_protocols::xdg::shell::server::{xdg_surface, xdg_toplevel, xdg_wm_base};
use wayland_server::protocol::{
    wl_buffer, wl_callback, wl_compositor, wl_shm, wl_shm_pool, wl_subcompositor, wl_subsurface, wl_surface,
};
use wayland_server::{Client, DataInit, Dispatch, DisplayHandle, GlobalDispatch, New, Resource};

use super::Fault;
use super::state::{MockState, MockSurface};

/// Sends the initial events of a global that a client has bound.
type OnBind<I> = fn(&I);

pub fn create_globals(display: &DisplayHandle, fault: Fault) {
    fn global<I: Resource + 'static>(display: &DisplayHandle, version: u32, on_bind: OnBind<I>)
    where
        MockState: Dispatch<I, usize>,
    {
        display.create_global::<MockState, I, _>(version, on_bind);
    }
    global::<wl_compositor::WlCompositor>(display, 4, |_| {});
    global::<wl_subcompositor::WlSubcompositor>(display, 1, |_| {});
    global::<wl_shm::WlShm>(display, 1, |_| {});
    global::<xdg_wm_base::XdgWmBase>(display, 1, |_| {});
    if fault != Fault::OffersNoTiming {
        global::<wp_presentation::WpPresentation>(display, 1, |presentation| {
            presentation.clock_id(libc::CLOCK_MONOTONIC as u32)
        });
        global::<wp_commit_timing_manager_v1::WpCommitTimingManagerV1>(display, 1, |_| {});
        global::<wp_fifo_manager_v1::WpFifoManagerV1>(display, 1, |_| {});
        global::<wp_tearing_control_manager_v1::WpTearingControlManagerV1>(display, 1, |_| {});
    }
}

impl<I: Resource + 'static> GlobalDispatch<I, OnBind<I>> for MockState
where
    Self: Dispatch<I, usize>,
{
    fn bind(
        _: &mut Self,
        _: &DisplayHandle,
        _: &Client,
        new: New<I>,
        on_bind: &OnBind<I>,
        init: &mut DataInit<Self>,
    ) {
        on_bind(&init.init(new, 0));
    }
}

fn surface_index(surface: &wl_surface::WlSurface) -> usize {
    *surface.data().unwrap()
}

impl MockState {
    fn post_error(&self, object: &impl Resource, code: impl Into<u32>) {
        if self.fault != Fault::RaisesNoErrors {
            object.post_error(code, "invalid request");
        }
    }

    /// The managers of both commit-timing and fifo have error 0 for a second object on one surface.
    fn post_already_exists(&self, manager: &impl Resource, surface: &wl_surface::WlSurface) {
        if self.fault == Fault::PostsErrorOnSurface {
            self.post_error(surface, 0u32)
        } else {
            self.post_error(manager, 0u32)
        }
    }
}

/// Handles the listed requests of an interface, and ignores the others.
macro_rules! requests {
    ($module:ident::$interface:ident) => {
        requests!($module::$interface, |_, _, _, _| {});
    };
    ($module:ident::$interface:ident, |$state:pat_param, $object:pat_param, $index:pat_param, $init:pat_param| {
        $($request:ident $fields:tt => $body:expr),* $(,)?
    }) => {
        impl Dispatch<$module::$interface, usize> for MockState {
            fn request(
                $state: &mut Self,
                _: &Client,
                $object: &$module::$interface,
                _request: $module::Request,
                &$index: &usize,
                _: &DisplayHandle,
                $init: &mut DataInit<Self>,
            ) {
                $(if let $module::Request::$request $fields = _request {
                    $body;
                    return;
                })*
            }
        }
    };
}

requests!(wl_buffer::WlBuffer);
requests!(wl_callback::WlCallback);
requests!(xdg_toplevel::XdgToplevel);
requests!(wp_presentation_feedback::WpPresentationFeedback);
requests!(wp_tearing_control_v1::WpTearingControlV1);
requests!(wl_shm::WlShm, |_, _, _, init| { CreatePool { id, .. } => init.init(id, 0) });
requests!(wl_shm_pool::WlShmPool, |_, _, _, init| { CreateBuffer { id, .. } => init.init(id, 0) });
requests!(xdg_wm_base::XdgWmBase, |_, _, _, init| { GetXdgSurface { id, .. } => init.init(id, 0) });

requests!(xdg_surface::XdgSurface, |_, surface, _, init| {
    GetToplevel { id } => {
        init.init(id, 0).configure(0, 0, Vec::new());
        surface.configure(1);
    },
});

requests!(wl_compositor::WlCompositor, |state, _, _, init| {
    CreateSurface { id } => {
        let mut surface = MockSurface::default();
        surface.resource = Some(init.init(id, state.surfaces.len()));
        state.surfaces.push(surface);
    },
});

requests!(wl_surface::WlSurface, |state, _, index, init| {
    Attach { .. } => state.surfaces[index].pending.has_buffer = true,
    Damage { .. } => state.surfaces[index].pending.has_damage = true,
    Frame { callback } => state.surfaces[index].pending.callbacks.push(init.init(callback, index)),
    Commit {} => {
        let commit = std::mem::take(&mut state.surfaces[index].pending);
        state.surfaces[index].queue.push_back(commit);
    },
    Destroy {} => {
        let mut surface = std::mem::take(&mut state.surfaces[index]);
        if state.fault != Fault::ForgetsPendingFeedback {
            surface.queue.push_back(surface.pending);
        }
        surface.queue.iter().flat_map(|commit| &commit.feedbacks).for_each(|feedback| feedback.discarded());
    },
});

requests!(wl_subcompositor::WlSubcompositor, |state, _, _, init| {
    GetSubsurface { id, surface, .. } => {
        init.init(id, surface_index(&surface));
        state.surfaces[surface_index(&surface)].is_synchronized = true;
    },
});

requests!(wl_subsurface::WlSubsurface, |state, _, index, _| {
    SetDesync {} => state.surfaces[index].is_synchronized = false,
    PlaceBelow { .. } => state.surfaces[index].is_hidden = true,
});

requests!(wp_presentation::WpPresentation, |state, _, _, init| {
    Feedback { surface, callback } => {
        state.surfaces[surface_index(&surface)].pending.feedbacks.push(init.init(callback, 0));
    },
});

requests!(wp_tearing_control_manager_v1::WpTearingControlManagerV1, |state, _, _, init| {
    GetTearingControl { id, surface } => {
        init.init(id, 0);
        state.surfaces[surface_index(&surface)].wants_tearing = true;
    },
});

requests!(wp_commit_timing_manager_v1::WpCommitTimingManagerV1, |state, manager, _, init| {
    GetTimer { id, surface } => {
        init.init(id, surface_index(&surface));
        let had_timer = std::mem::replace(&mut state.surfaces[surface_index(&surface)].has_timer, true);
        if had_timer {
            state.post_already_exists(manager, &surface);
        }
    },
});

requests!(wp_commit_timer_v1::WpCommitTimerV1, |state, timer, index, _| {
    SetTimestamp { tv_sec_hi, tv_sec_lo, tv_nsec } => {
        let nanos = (u128::from(tv_sec_hi) << 32 | u128::from(tv_sec_lo)) * 1_000_000_000 + u128::from(tv_nsec);
        let target = if state.fault == Fault::WrapsSeconds { nanos } else { nanos.min(u64::MAX.into()) } as u64;
        if state.surfaces[index].resource.is_none() {
            state.post_error(timer, wp_commit_timer_v1::Error::SurfaceDestroyed);
        } else if tv_nsec >= 1_000_000_000 {
            state.post_error(timer, wp_commit_timer_v1::Error::InvalidTimestamp);
        } else if state.surfaces[index].pending.target.is_some() {
            state.post_error(timer, wp_commit_timer_v1::Error::TimestampExists);
        } else {
            state.surfaces[index].pending.target = Some(target);
        }
    },
    Destroy {} => {
        state.surfaces[index].has_timer = false;
        if state.fault == Fault::DestroyingTimerCancelsTarget {
            state.surfaces[index].queue.iter_mut().for_each(|commit| commit.target = None);
        }
    },
});

requests!(wp_fifo_manager_v1::WpFifoManagerV1, |state, manager, _, init| {
    GetFifo { id, surface } => {
        init.init(id, surface_index(&surface));
        state.is_hung = state.fault == Fault::HangsOnFifo;
        let had_fifo = std::mem::replace(&mut state.surfaces[surface_index(&surface)].has_fifo, true);
        if state.fault == Fault::DisconnectsOnFifo {
            manager.post_error(7u32, "for no reason");
        } else if had_fifo {
            state.post_already_exists(manager, &surface);
        }
    },
});

requests!(wp_fifo_v1::WpFifoV1, |state, fifo, index, _| {
    WaitBarrier {} => state.surfaces[index].pending.waits_for_barrier = true,
    SetBarrier {} => {
        state.surfaces[index].pending.sets_barrier = true;
        if state.surfaces[index].resource.is_none() {
            state.post_error(fifo, wp_fifo_v1::Error::SurfaceDestroyed);
        }
    },
});
