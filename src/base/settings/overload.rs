//! The flags for overload control.

use clap::Args;

use super::values::in_range;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Overload")]
pub struct OverloadSettings {
    /// Believe a 3gpp-Sbi-Sender-Timestamp up to this age, and take an older one for a wrong clock
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = in_range(0, 1 << 32))]
    pub max_transit_time: usize,
    /// Do not send 3gpp-Sbi-Lci and 3gpp-Sbi-Oci
    #[arg(long)]
    pub no_load_headers: bool,
}
