//! Tests whole sessions: signals, ordinary clients, input, the text console and GPU buffers.

#[path = "../support/mod.rs"]
pub mod support;

mod apps;
mod client;
mod clipboard;
mod console;
mod desktop;
mod drm;
mod gpu_buffers;
mod launchers;
mod signals;

use support::vm::Vm;

#[test]
fn in_the_guest() {
    Vm::counted().run(cases![
        gpu_buffers::a_full_screen_dmabuf_is_scanned_out,
        gpu_buffers::a_scanned_out_buffer_is_released_on_another_vt,
        gpu_buffers::scanout_can_be_forbidden,
        gpu_buffers::headless_composes_dmabufs_with_gles,
        gpu_buffers::a_late_sync_point_blocks_only_its_client,
        gpu_buffers::a_fence_that_never_signals_is_dropped_with_its_surface,
        console::outputs_are_listed_and_chosen,
        console::switching_vt_and_back_loses_no_feedback,
        console::unplugging_the_monitor_loses_no_feedback,
        console::the_console_is_restored,
        console::an_ordinary_user_gets_kms_on_a_vt,
        console::keys_cycle_windows_and_quit,
        // Last, as it adds a DRM device.
        gpu_buffers::a_late_implicit_fence_blocks_only_its_client,
    ]);
}

#[test]
fn apps_under_gles_in_the_guest() {
    Vm::wall().run(cases![apps::vkcube, apps::simple_egl, apps::terminal, apps::mpv, apps::gtk, apps::sdl]);
}
