//! The data layer of a 5G core: UDR (TS 29.504, 29.505, 29.519) and UDSF (TS 29.598).

pub mod contract;
pub mod json;
