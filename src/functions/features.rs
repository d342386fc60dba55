//! The optional features that each API supports (TS 29.500 §6.6.2).
//!
//! It may use `base`, `nudr` and `nudsf`.

use crate::base::contract::Api;
use crate::base::message::Features;
use crate::functions::{nudr, nudsf};

pub fn features_of(api: Api) -> Features {
    match api {
        Api::DataRepository => nudr::features::SUPPORTED,
        // TS 29.504 table 6.2.9-1 defines none.
        Api::GroupIdMap => Features::default(),
        Api::UdsfRecords => nudsf::FEATURES,
        Api::UdsfTimers => nudsf::TIMER_FEATURES,
    }
}
