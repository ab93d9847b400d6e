//! The generated bindings for flipscope-timing-v1 and wl_drm, and helpers for 64-bit Wayland arguments.

/// Stands for a time or a duration that the client does not know.
pub const UNKNOWN: u64 = u64::MAX;

/// Splits a 64-bit value into the two 32-bit arguments that Wayland carries it in, high half first.
pub fn split(value: u64) -> (u32, u32) {
    ((value >> 32) as u32, value as u32)
}

/// The inverse of [`split`].
pub fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

macro_rules! bindings {
    ($side:ident, $wayland:ident, $generate:ident) => {
        #[allow(
            dead_code,
            unused_imports,
            clippy::all,
            clippy::undocumented_unsafe_blocks,
            reason = "generated"
        )]
        pub mod $side {
            use $wayland;
            use $wayland::protocol::*;

            pub mod __interfaces {
                use $wayland::protocol::__interfaces::*;
                wayland_scanner::generate_interfaces!("protocols/flipscope-timing-v1.xml");
            }
            use self::__interfaces::*;
            wayland_scanner::$generate!("protocols/flipscope-timing-v1.xml");

            use self::flipscope_swapchain_v1::Mode;
            use crate::timing::PresentMode;

            /// Each present mode of the protocol, with flipscope's own.
            pub const MODES: [(Mode, PresentMode); 5] = [
                (Mode::Fifo, PresentMode::Fifo),
                (Mode::FifoRelaxed, PresentMode::FifoRelaxed),
                (Mode::FifoLatestReady, PresentMode::FifoLatestReady),
                (Mode::Mailbox, PresentMode::Mailbox),
                (Mode::Immediate, PresentMode::Immediate),
            ];
        }
    };
}

bindings!(client, wayland_client, generate_client_code);
#[cfg(feature = "cli")]
bindings!(server, wayland_server, generate_server_code);

#[cfg(feature = "cli")]
#[allow(unused_imports, clippy::all, clippy::undocumented_unsafe_blocks, reason = "generated")]
pub mod drm {
    use wayland_server;
    use wayland_server::protocol::*;

    pub mod __interfaces {
        use wayland_server::protocol::__interfaces::*;
        wayland_scanner::generate_interfaces!("protocols/wl-drm.xml");
    }
    use self::__interfaces::*;
    wayland_scanner::generate_server_code!("protocols/wl-drm.xml");
}
