//! Tests whole sessions: signals, ordinary clients, input, the text console and GPU buffers.

#[path = "../support/mod.rs"]
pub mod support;

mod apps;
pub mod client;
mod clipboard;
mod console;
mod desktop;
mod drm;
mod games;
mod gpu_buffers;
mod launchers;
mod planes;
mod self_test;
mod signals;
mod slow_gpu;
mod x11;

use support::vm::Vm;

#[test]
fn in_the_guest() {
    Vm::counted().program(slow_gpu::build()).run(cases![
        gpu_buffers::a_full_screen_dmabuf_is_scanned_out,
        gpu_buffers::a_scanned_out_buffer_is_released_on_another_vt,
        gpu_buffers::scanout_can_be_forbidden,
        gpu_buffers::headless_composes_dmabufs_with_gles,
        gpu_buffers::a_late_sync_point_blocks_only_its_client,
        gpu_buffers::a_fence_that_never_signals_is_dropped_with_its_surface,
        gpu_buffers::wl_drm_names_the_render_node,
        planes::the_cursor_leaves_a_window_scanned_out,
        planes::the_hud_needs_an_overlay_plane,
        console::the_header_names_the_machine_and_its_fallbacks,
        self_test::it_passes_for_an_ordinary_user_on_a_vt,
        self_test::it_tries_tearing_and_variable_refresh_when_headless,
        self_test::it_fails_and_still_writes_its_file_when_the_display_is_taken,
        console::outputs_are_listed_and_chosen,
        console::switching_vt_and_back_loses_no_feedback,
        console::unplugging_the_monitor_loses_no_feedback,
        console::a_hotplug_is_probed_off_the_frame_thread,
        console::a_failed_relight_is_retried,
        console::the_console_is_restored,
        console::an_ordinary_user_gets_kms_on_a_vt,
        console::keys_cycle_windows_and_quit,
        x11::a_game_gets_keys_relative_motion_and_a_locked_pointer,
        x11::only_the_sessions_own_user_may_connect,
        // Last, as these add a DRM device.
        gpu_buffers::a_late_implicit_fence_blocks_only_its_client,
        gpu_buffers::a_frame_is_ready_when_its_fence_signalled,
        slow_gpu::clients_are_served_while_the_gpu_composes,
        slow_gpu::a_slower_gpu_is_compose_late_until_the_lead_has_grown,
    ]);
}

#[test]
fn apps_under_gles_in_the_guest() {
    Vm::wall().run(cases![apps::vkcube, apps::simple_egl, apps::terminal, apps::mpv, apps::gtk, apps::sdl]);
}
