//! Which core nudra serves, and that core's documents as plain rewrites of JSON. The requests that
//! need them are handled in `interfaces::compat`.
//!
//! It may use `json`.

pub mod free5gc;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Dialect {
    /// Open5GS
    Open5gs,
    /// free5GC with a UDM from 1.3 to 1.4.5, which reads sm-data only as an object
    Free5gc,
    /// free5GC with a UDM up to 1.2 or after 1.4.5, which reads sm-data only as an array
    Free5gcArray,
}

impl Dialect {
    pub fn is_free5gc(self) -> bool {
        matches!(self, Self::Free5gc | Self::Free5gcArray)
    }
}
