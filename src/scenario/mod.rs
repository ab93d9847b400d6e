//! What a run is asked to model: the app's workload, injected faults, and the option values that describe
//! them.

pub mod inject;
pub mod values;
pub mod workload;
