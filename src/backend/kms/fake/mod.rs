//! A fake KMS device in virtual time, with a profile for each kind of driver. It stands in for the GPUs that the tests
//! do not have, and is only as true as the reading of their source that `profiles` cites.

mod device;
mod profiles;
mod session;

pub use device::{FakeDevice, Fault, START};
pub use profiles::{AMDGPU, HARDWARE, I915, I915_BEFORE_GEN_12, NVIDIA, PROFILES, Profile};
pub use session::{FakeSession, fixed, variable};
