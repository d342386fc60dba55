//! The UDSF (TS 29.598).

use clap::Args;

use crate::data::{Commit, Reader, Version};
use crate::node::Node;
use crate::sbi::{Call, Problem, Work};

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "UDSF")]
pub struct UdsfSettings {}

pub fn serve<'s>(_call: &Call<'_>, _reader: &'s Reader<'_>) -> Result<Work<'s>, Problem> {
    Err(Problem::new(501, "", "the UDSF is not served"))
}

/// Acts on the value under `target`, whose deadline entry has come due and has been removed.
pub fn on_deadline(
    _node: &'static Node,
    _commit: &mut Commit<'_, '_>,
    _target: &[u8],
    _due: Version,
) -> Result<(), Problem> {
    Ok(())
}
