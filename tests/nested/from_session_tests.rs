//! The session tests' client, which logs every event, and their dmabufs.

#[path = "../session/client.rs"]
pub mod client;
#[path = "../session/drm.rs"]
pub mod drm;
