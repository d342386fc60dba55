//! The headers by which an answer says who made it, and when.

use std::cell::Cell;
use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};

use crate::base::contract::NfType;
use crate::base::message::{Answer, Incoming};
use crate::base::node::Node;

const PEER_INFO: &str = "3gpp-sbi-nf-peer-info";
/// A longer header is not answered.
const PEER_INFO_BYTES_MAX: usize = 1024;

/// The value of `Date` (RFC 9110 §6.6.1).
pub(super) type Date = [u8; 29];

/// Each thread formats it once a second.
pub(super) fn date() -> Date {
    thread_local! {
        static LAST: Cell<(u64, Date)> = const { Cell::new((u64::MAX, [0; _])) };
    }
    // The coarse clock is the cheapest, and is exact enough for a date in seconds.
    let now = u64::try_from(clock_gettime(ClockId::RealtimeCoarse).tv_sec).unwrap_or(0);
    let (seconds, mut text) = LAST.get();
    if seconds != now {
        let date = httpdate::HttpDate::from(UNIX_EPOCH + Duration::from_secs(now));
        write!(&mut text[..], "{date}").expect("an HTTP date has a fixed length");
        LAST.set((now, text));
    }
    text
}

/// The NF that answers a request.
pub(super) struct Sender {
    nf_type: NfType,
    peer_info: Option<String>,
}

impl Sender {
    #[inline]
    pub fn of(node: &Node, request: &Incoming<'_>) -> Self {
        let nf_type = NfType::at(request.target);
        let asked = request.headers.get(PEER_INFO);
        let asked = asked.filter(|asked| asked.len() <= PEER_INFO_BYTES_MAX);
        Self {
            nf_type,
            peer_info: asked.map(|asked| swap_peers(node, nf_type, asked)),
        }
    }

    /// An error names its originator (TS 29.500 §6.10.8.2).
    #[inline]
    pub fn sign(self, node: &Node, answer: &mut Answer<'_>) {
        if let Some(peer_info) = self.peer_info {
            answer.headers.push((PEER_INFO, peer_info));
        }
        if answer.status >= 400 {
            let id = node.identity.instance_id(self.nf_type);
            let server = format!("{}-{id}", self.nf_type.as_str());
            answer.headers.push(("server", server));
        }
    }
}

/// The source becomes the destination, and the new source is this instance (TS 29.500 §6.13.3.2).
fn swap_peers(node: &Node, nf_type: NfType, asked: &str) -> String {
    let mut swapped = format!("srcinst={}", node.identity.instance_id(nf_type));
    for item in asked.split(';').map(str::trim) {
        let (side, rest) = match item.split_at_checked(3) {
            Some(("src", rest)) => ("; dst", rest),
            Some(("dst", rest)) if !rest.starts_with("inst=") => ("; src", rest),
            _ => continue,
        };
        swapped.extend([side, rest]);
    }
    swapped
}
