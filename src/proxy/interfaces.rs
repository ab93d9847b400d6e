//! The globals that the proxy can pass on. To find the object ids in a message it needs the signature, and a global's
//! description leads to those of all the objects that come from it.

use std::collections::HashMap;
use std::sync::LazyLock;

use wayland_backend::protocol::Interface;
use wayland_server::Resource;

pub fn find_global(name: &str) -> Option<&'static Interface> {
    GLOBALS
        .get(name)
        .copied()
        .or((name == gtk::GTK_SHELL1_INTERFACE.name).then_some(&gtk::GTK_SHELL1_INTERFACE))
}

/// No crate has this protocol, which every GTK app uses under GNOME.
#[allow(unused_imports, clippy::all, clippy::undocumented_unsafe_blocks, reason = "generated")]
mod gtk {
    use wayland_server::protocol::__interfaces::*;
    wayland_scanner::generate_interfaces!("protocols/gtk-shell.xml");
}

macro_rules! globals {
    ($($($module:ident)::+ => { $($global:ty,)* })*) => {
        static GLOBALS: LazyLock<HashMap<&str, &Interface>> = LazyLock::new(|| {
            let mut interfaces = Vec::new();
            $({
                use $($module)::+::*;
                interfaces.extend([$(<$global>::interface()),*]);
            })*
            interfaces.into_iter().map(|interface| (interface.name, interface)).collect()
        });
    };
}

globals! {
    wayland_server::protocol => {
        wl_compositor::WlCompositor,
        wl_data_device_manager::WlDataDeviceManager,
        wl_fixes::WlFixes,
        wl_output::WlOutput,
        wl_seat::WlSeat,
        wl_shell::WlShell,
        wl_shm::WlShm,
        wl_subcompositor::WlSubcompositor,
    }
    crate::protocol::drm => {
        wl_drm::WlDrm,
    }
    wayland_protocols::wp => {
        alpha_modifier::v1::server::wp_alpha_modifier_v1::WpAlphaModifierV1,
        color_management::v1::server::wp_color_manager_v1::WpColorManagerV1,
        color_representation::v1::server::wp_color_representation_manager_v1::WpColorRepresentationManagerV1,
        commit_timing::v1::server::wp_commit_timing_manager_v1::WpCommitTimingManagerV1,
        content_type::v1::server::wp_content_type_manager_v1::WpContentTypeManagerV1,
        cursor_shape::v1::server::wp_cursor_shape_manager_v1::WpCursorShapeManagerV1,
        drm_lease::v1::server::wp_drm_lease_device_v1::WpDrmLeaseDeviceV1,
        fifo::v1::server::wp_fifo_manager_v1::WpFifoManagerV1,
        fractional_scale::v1::server::wp_fractional_scale_manager_v1::WpFractionalScaleManagerV1,
        fullscreen_shell::zv1::server::zwp_fullscreen_shell_v1::ZwpFullscreenShellV1,
        idle_inhibit::zv1::server::zwp_idle_inhibit_manager_v1::ZwpIdleInhibitManagerV1,
        input_method::zv1::server::zwp_input_method_v1::ZwpInputMethodV1,
        input_method::zv1::server::zwp_input_panel_v1::ZwpInputPanelV1,
        input_timestamps::zv1::server::zwp_input_timestamps_manager_v1::ZwpInputTimestampsManagerV1,
        keyboard_shortcuts_inhibit::zv1::server::zwp_keyboard_shortcuts_inhibit_manager_v1::ZwpKeyboardShortcutsInhibitManagerV1,
        linux_dmabuf::zv1::server::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1,
        linux_drm_syncobj::v1::server::wp_linux_drm_syncobj_manager_v1::WpLinuxDrmSyncobjManagerV1,
        linux_explicit_synchronization::zv1::server::zwp_linux_explicit_synchronization_v1::ZwpLinuxExplicitSynchronizationV1,
        pointer_constraints::zv1::server::zwp_pointer_constraints_v1::ZwpPointerConstraintsV1,
        pointer_gestures::zv1::server::zwp_pointer_gestures_v1::ZwpPointerGesturesV1,
        pointer_warp::v1::server::wp_pointer_warp_v1::WpPointerWarpV1,
        presentation_time::server::wp_presentation::WpPresentation,
        primary_selection::zv1::server::zwp_primary_selection_device_manager_v1::ZwpPrimarySelectionDeviceManagerV1,
        relative_pointer::zv1::server::zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1,
        security_context::v1::server::wp_security_context_manager_v1::WpSecurityContextManagerV1,
        single_pixel_buffer::v1::server::wp_single_pixel_buffer_manager_v1::WpSinglePixelBufferManagerV1,
        tablet::zv1::server::zwp_tablet_manager_v1::ZwpTabletManagerV1,
        tablet::zv2::server::zwp_tablet_manager_v2::ZwpTabletManagerV2,
        tearing_control::v1::server::wp_tearing_control_manager_v1::WpTearingControlManagerV1,
        text_input::zv1::server::zwp_text_input_manager_v1::ZwpTextInputManagerV1,
        text_input::zv3::server::zwp_text_input_manager_v3::ZwpTextInputManagerV3,
        viewporter::server::wp_viewporter::WpViewporter,
    }
    wayland_protocols::xdg => {
        activation::v1::server::xdg_activation_v1::XdgActivationV1,
        decoration::zv1::server::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1,
        dialog::v1::server::xdg_wm_dialog_v1::XdgWmDialogV1,
        foreign::zv1::server::zxdg_exporter_v1::ZxdgExporterV1,
        foreign::zv1::server::zxdg_importer_v1::ZxdgImporterV1,
        foreign::zv2::server::zxdg_exporter_v2::ZxdgExporterV2,
        foreign::zv2::server::zxdg_importer_v2::ZxdgImporterV2,
        shell::server::xdg_wm_base::XdgWmBase,
        system_bell::v1::server::xdg_system_bell_v1::XdgSystemBellV1,
        toplevel_drag::v1::server::xdg_toplevel_drag_manager_v1::XdgToplevelDragManagerV1,
        toplevel_icon::v1::server::xdg_toplevel_icon_manager_v1::XdgToplevelIconManagerV1,
        toplevel_tag::v1::server::xdg_toplevel_tag_manager_v1::XdgToplevelTagManagerV1,
        xdg_output::zv1::server::zxdg_output_manager_v1::ZxdgOutputManagerV1,
    }
    wayland_protocols::ext => {
        background_effect::v1::server::ext_background_effect_manager_v1::ExtBackgroundEffectManagerV1,
        data_control::v1::server::ext_data_control_manager_v1::ExtDataControlManagerV1,
        foreign_toplevel_list::v1::server::ext_foreign_toplevel_list_v1::ExtForeignToplevelListV1,
        idle_notify::v1::server::ext_idle_notifier_v1::ExtIdleNotifierV1,
        image_capture_source::v1::server::ext_foreign_toplevel_image_capture_source_manager_v1::ExtForeignToplevelImageCaptureSourceManagerV1,
        image_capture_source::v1::server::ext_output_image_capture_source_manager_v1::ExtOutputImageCaptureSourceManagerV1,
        image_copy_capture::v1::server::ext_image_copy_capture_manager_v1::ExtImageCopyCaptureManagerV1,
        session_lock::v1::server::ext_session_lock_manager_v1::ExtSessionLockManagerV1,
        transient_seat::v1::server::ext_transient_seat_manager_v1::ExtTransientSeatManagerV1,
        workspace::v1::server::ext_workspace_manager_v1::ExtWorkspaceManagerV1,
    }
    wayland_protocols::xwayland => {
        keyboard_grab::zv1::server::zwp_xwayland_keyboard_grab_manager_v1::ZwpXwaylandKeyboardGrabManagerV1,
        shell::v1::server::xwayland_shell_v1::XwaylandShellV1,
    }
    wayland_protocols_wlr => {
        data_control::v1::server::zwlr_data_control_manager_v1::ZwlrDataControlManagerV1,
        export_dmabuf::v1::server::zwlr_export_dmabuf_manager_v1::ZwlrExportDmabufManagerV1,
        foreign_toplevel::v1::server::zwlr_foreign_toplevel_manager_v1::ZwlrForeignToplevelManagerV1,
        gamma_control::v1::server::zwlr_gamma_control_manager_v1::ZwlrGammaControlManagerV1,
        input_inhibitor::v1::server::zwlr_input_inhibit_manager_v1::ZwlrInputInhibitManagerV1,
        layer_shell::v1::server::zwlr_layer_shell_v1::ZwlrLayerShellV1,
        output_management::v1::server::zwlr_output_manager_v1::ZwlrOutputManagerV1,
        output_power_management::v1::server::zwlr_output_power_manager_v1::ZwlrOutputPowerManagerV1,
        screencopy::v1::server::zwlr_screencopy_manager_v1::ZwlrScreencopyManagerV1,
        virtual_pointer::v1::server::zwlr_virtual_pointer_manager_v1::ZwlrVirtualPointerManagerV1,
    }
    wayland_protocols_misc => {
        gtk_primary_selection::server::gtk_primary_selection_device_manager::GtkPrimarySelectionDeviceManager,
        server_decoration::server::org_kde_kwin_server_decoration_manager::OrgKdeKwinServerDecorationManager,
        zwp_input_method_v2::server::zwp_input_method_manager_v2::ZwpInputMethodManagerV2,
        zwp_virtual_keyboard_v1::server::zwp_virtual_keyboard_manager_v1::ZwpVirtualKeyboardManagerV1,
    }
    wayland_protocols_plasma => {
        appmenu::server::org_kde_kwin_appmenu_manager::OrgKdeKwinAppmenuManager,
        blur::server::org_kde_kwin_blur_manager::OrgKdeKwinBlurManager,
        contrast::server::org_kde_kwin_contrast_manager::OrgKdeKwinContrastManager,
        dpms::server::org_kde_kwin_dpms_manager::OrgKdeKwinDpmsManager,
        external_brightness::v1::server::kde_external_brightness_v1::KdeExternalBrightnessV1,
        idle::server::org_kde_kwin_idle::OrgKdeKwinIdle,
        keystate::server::org_kde_kwin_keystate::OrgKdeKwinKeystate,
        lockscreen_overlay::v1::server::kde_lockscreen_overlay_v1::KdeLockscreenOverlayV1,
        output_device::v2::server::kde_output_device_v2::KdeOutputDeviceV2,
        output_management::v2::server::kde_output_management_v2::KdeOutputManagementV2,
        output_order::v1::server::kde_output_order_v1::KdeOutputOrderV1,
        plasma_shell::server::org_kde_plasma_shell::OrgKdePlasmaShell,
        plasma_virtual_desktop::server::org_kde_plasma_virtual_desktop_management::OrgKdePlasmaVirtualDesktopManagement,
        primary_output::v1::server::kde_primary_output_v1::KdePrimaryOutputV1,
        screen_edge::v1::server::kde_screen_edge_manager_v1::KdeScreenEdgeManagerV1,
        server_decoration_palette::server::org_kde_kwin_server_decoration_palette_manager::OrgKdeKwinServerDecorationPaletteManager,
        shadow::server::org_kde_kwin_shadow_manager::OrgKdeKwinShadowManager,
        slide::server::org_kde_kwin_slide_manager::OrgKdeKwinSlideManager,
        surface_extension::server::qt_surface_extension::QtSurfaceExtension,
        text_input::v2::server::zwp_text_input_manager_v2::ZwpTextInputManagerV2,
        wayland_eglstream_controller::server::wl_eglstream_controller::WlEglstreamController,
    }
}
