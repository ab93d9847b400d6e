//! The toy compositor's requests. An object's data is the index of its surface.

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
use super::output::{Output, Surface};
use crate::now;

/// What to do with a global once it is bound.
type Greeting<I> = fn(&I);

pub fn offer(display: &DisplayHandle, fault: Fault) {
    fn global<I: Resource + 'static>(display: &DisplayHandle, version: u32, greet: Greeting<I>)
    where
        Output: Dispatch<I, usize>,
    {
        display.create_global::<Output, I, _>(version, greet);
    }
    global::<wl_compositor::WlCompositor>(display, 4, |_| {});
    global::<wl_subcompositor::WlSubcompositor>(display, 1, |_| {});
    global::<wl_shm::WlShm>(display, 1, |_| {});
    global::<xdg_wm_base::XdgWmBase>(display, 1, |_| {});
    if fault != Fault::OffersNoTiming {
        global::<wp_presentation::WpPresentation>(display, 1, |it| it.clock_id(libc::CLOCK_MONOTONIC as u32));
        global::<wp_commit_timing_manager_v1::WpCommitTimingManagerV1>(display, 1, |_| {});
        global::<wp_fifo_manager_v1::WpFifoManagerV1>(display, 1, |_| {});
        global::<wp_tearing_control_manager_v1::WpTearingControlManagerV1>(display, 1, |_| {});
    }
}

impl<I: Resource + 'static> GlobalDispatch<I, Greeting<I>> for Output
where
    Self: Dispatch<I, usize>,
{
    fn bind(
        _: &mut Self,
        _: &DisplayHandle,
        _: &Client,
        new: New<I>,
        greet: &Greeting<I>,
        init: &mut DataInit<Self>,
    ) {
        greet(&init.init(new, 0));
    }
}

fn index(surface: &wl_surface::WlSurface) -> usize {
    *surface.data().unwrap()
}

impl Output {
    fn raise(&self, object: &impl Resource, code: u32) {
        if self.fault != Fault::RaisesNoErrors {
            object.post_error(code, "wrong request");
        }
    }

    fn raise_duplicate(&self, manager: &impl Resource, surface: &wl_surface::WlSurface) {
        if self.fault == Fault::BlamesSurface { self.raise(surface, 0) } else { self.raise(manager, 0) }
    }
}

/// Handles the listed requests of an interface, and ignores the others.
macro_rules! requests {
    ($module:ident::$interface:ident) => {
        requests!($module::$interface, |_, _, _, _| {});
    };
    ($module:ident::$interface:ident, |$output:pat_param, $object:pat_param, $index:pat_param, $init:pat_param| {
        $($request:ident $fields:tt => $body:expr),* $(,)?
    }) => {
        impl Dispatch<$module::$interface, usize> for Output {
            fn request(
                $output: &mut Self,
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

requests!(wl_compositor::WlCompositor, |output, _, _, init| {
    CreateSurface { id } => {
        let mut surface = Surface::default();
        surface.resource = Some(init.init(id, output.surfaces.len()));
        output.surfaces.push(surface);
    },
});

requests!(wl_surface::WlSurface, |output, _, at, init| {
    Attach { .. } => output.surfaces[at].pending.buffer = true,
    Damage { .. } => output.surfaces[at].pending.damage = true,
    Frame { callback } => output.surfaces[at].pending.callbacks.push(init.init(callback, at)),
    Commit {} => {
        let mut commit = std::mem::take(&mut output.surfaces[at].pending);
        commit.time = now().as_nanos();
        output.surfaces[at].queue.push_back(commit);
    },
    Destroy {} => {
        let mut surface = std::mem::take(&mut output.surfaces[at]);
        if output.fault != Fault::ForgetsPendingFeedback {
            surface.queue.push_back(surface.pending);
        }
        surface.queue.iter().flat_map(|commit| &commit.feedbacks).for_each(|feedback| feedback.discarded());
    },
});

requests!(wl_subcompositor::WlSubcompositor, |output, _, _, init| {
    GetSubsurface { id, surface, .. } => {
        init.init(id, index(&surface));
        output.surfaces[index(&surface)].synchronized = true;
    },
});

requests!(wl_subsurface::WlSubsurface, |output, _, at, _| {
    SetDesync {} => output.surfaces[at].synchronized = false,
    PlaceBelow { .. } => output.surfaces[at].hidden = true,
});

requests!(wp_presentation::WpPresentation, |output, _, _, init| {
    Feedback { surface, callback } => output.surfaces[index(&surface)].pending.feedbacks.push(init.init(callback, 0)),
});

requests!(wp_tearing_control_manager_v1::WpTearingControlManagerV1, |output, _, _, init| {
    GetTearingControl { id, surface } => {
        init.init(id, 0);
        output.surfaces[index(&surface)].tearing = true;
    },
});

requests!(wp_commit_timing_manager_v1::WpCommitTimingManagerV1, |output, manager, _, init| {
    GetTimer { id, surface } => {
        init.init(id, index(&surface));
        if std::mem::replace(&mut output.surfaces[index(&surface)].has_timer, true) {
            output.raise_duplicate(manager, &surface);
        }
    },
});

requests!(wp_commit_timer_v1::WpCommitTimerV1, |output, timer, at, _| {
    SetTimestamp { tv_sec_hi, tv_sec_lo, tv_nsec } => {
        let nanos = (u128::from(tv_sec_hi) << 32 | u128::from(tv_sec_lo)) * 1_000_000_000 + u128::from(tv_nsec);
        let target = if output.fault == Fault::WrapsSeconds { nanos } else { nanos.min(u64::MAX.into()) } as u64;
        if output.surfaces[at].resource.is_none() {
            output.raise(timer, 2);
        } else if tv_nsec >= 1_000_000_000 {
            output.raise(timer, 0);
        } else if output.surfaces[at].pending.target.replace(target).is_some() {
            output.raise(timer, 1);
        }
    },
    Destroy {} => {
        output.surfaces[at].has_timer = false;
        if output.fault == Fault::CancelsWithTimer {
            output.surfaces[at].queue.iter_mut().for_each(|commit| commit.target = None);
        }
    },
});

requests!(wp_fifo_manager_v1::WpFifoManagerV1, |output, manager, _, init| {
    GetFifo { id, surface } => {
        init.init(id, index(&surface));
        output.hung = output.fault == Fault::HangsOnFifo;
        if output.fault == Fault::DisconnectsOnFifo {
            manager.post_error(7u32, "for no reason");
        } else if std::mem::replace(&mut output.surfaces[index(&surface)].has_fifo, true) {
            output.raise_duplicate(manager, &surface);
        }
    },
});

requests!(wp_fifo_v1::WpFifoV1, |output, fifo, at, _| {
    WaitBarrier {} => output.surfaces[at].pending.waits = true,
    SetBarrier {} => {
        output.surfaces[at].pending.sets_barrier = true;
        if output.surfaces[at].resource.is_none() {
            output.raise(fifo, 0);
        }
    },
});
