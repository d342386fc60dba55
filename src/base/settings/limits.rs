//! The flags that bound what a client may cost.

use std::time::Duration;

use clap::Args;
use nudra_net::Limits;

use super::values::{in_range, parse_bytes};
use crate::base::contract::Cause;
use crate::base::json::has_more_leaves;
use crate::base::message::Problem;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Limits")]
pub struct LimitSettings {
    /// Largest request body, and largest document that a patch may grow
    #[arg(long, value_name = "BYTES", default_value = "16MiB", value_parser = parse_bytes)]
    pub max_body_bytes: usize,
    /// Longest request URI
    #[arg(long, value_name = "BYTES", default_value = "16KiB", value_parser = parse_bytes)]
    pub max_uri_bytes: usize,
    /// Largest header list of a request
    #[arg(long, value_name = "BYTES", default_value = "64KiB", value_parser = parse_bytes)]
    pub max_header_list_bytes: usize,
    /// Deepest nesting of a JSON document
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = in_range(8, crate::base::json::DEPTH_CEILING as u64))]
    pub max_json_depth: usize,
    /// Most scalars and empty containers in a request's JSON [default: no limit]
    #[arg(long, value_name = "N", value_parser = in_range(1, 1 << 32))]
    pub max_json_leaves: Option<usize>,
    /// Most operations in one JSON Patch
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = in_range(1, 1 << 20))]
    pub max_patch_operations: usize,
    /// Largest answer to a query over a Nudr collection
    #[arg(long, value_name = "BYTES", default_value = "64MiB", value_parser = parse_bytes)]
    pub max_answer_bytes: usize,
    /// Most concurrent requests on one connection
    #[arg(long, value_name = "N", default_value_t = Limits::default().streams, value_parser = in_range(1, 1 << 20))]
    pub max_streams: usize,
    /// Most open connections on the SBI
    #[arg(long, value_name = "N", default_value_t = Limits::default().connections, value_parser = in_range(1, 1 << 20))]
    pub max_connections: usize,
    /// Most bytes buffered for one connection
    #[arg(long, value_name = "BYTES", default_value = "64MiB", value_parser = parse_bytes)]
    pub max_connection_buffer_bytes: usize,
    /// Most bytes buffered for all connections together
    #[arg(long, value_name = "BYTES", default_value = "256MiB", value_parser = parse_bytes)]
    pub max_buffer_bytes: usize,
    /// How long a client may stall in a handshake, a request or reading an answer
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = in_range(1, 3600))]
    pub stall_timeout: usize,
}

impl LimitSettings {
    #[inline]
    pub fn check_json_leaves(&self, text: &[u8]) -> Result<(), Problem> {
        match self.max_json_leaves {
            Some(most) if has_more_leaves(text, most) => {
                let detail = format!("the JSON has more than {most} leaves (--max-json-leaves)");
                Err(Problem::new(Cause::MaxJsonSizeExceeded, detail))
            }
            _ => Ok(()),
        }
    }

    pub fn of_connections(&self) -> Limits {
        let timeout = Duration::from_secs(self.stall_timeout as u64);
        Limits {
            body_bytes: self.max_body_bytes,
            uri_bytes: self.max_uri_bytes,
            header_list_bytes: self.max_header_list_bytes,
            streams: self.max_streams,
            connections: self.max_connections,
            connection_buffer_bytes: self.max_connection_buffer_bytes,
            total_buffer_bytes: self.max_buffer_bytes,
            handshake_timeout: timeout.min(Limits::default().handshake_timeout),
            body_timeout: timeout,
            write_timeout: timeout,
        }
    }
}
