//! The NF types that serve the APIs.

use super::Api;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NfType {
    Udr,
    Udsf,
}

impl NfType {
    pub const ALL: [Self; 2] = [Self::Udr, Self::Udsf];

    pub fn serving(api: Api) -> Self {
        match api {
            Api::DataRepository | Api::GroupIdMap => Self::Udr,
            Api::UdsfRecords | Api::UdsfTimers => Self::Udsf,
        }
    }

    /// The one that answers a request for `target`, also if that names no resource.
    pub fn at(target: &[u8]) -> Self {
        match target.starts_with(b"/nudsf-") {
            true => Self::Udsf,
            false => Self::Udr,
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Udr => "UDR",
            Self::Udsf => "UDSF",
        }
    }
}
