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

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Udr => "UDR",
            Self::Udsf => "UDSF",
        }
    }
}
