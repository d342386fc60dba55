//! The flags that name certificates.

use std::path::PathBuf;

use clap::Args;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "TLS")]
pub struct TlsSettings {
    /// Serve TLS on both listeners with this chain, which outbound calls present too
    #[arg(long, value_name = "PEM")]
    pub tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert
    #[arg(long, value_name = "PEM")]
    pub tls_key: Option<PathBuf>,
    /// Demand a client certificate from one of these CAs; see also --admin-client-ca
    #[arg(long, value_name = "PEM")]
    pub tls_client_ca: Option<PathBuf>,
    /// The CAs that outbound calls trust [default: --tls-client-ca, or else the system's]
    #[arg(long, value_name = "PEM")]
    pub tls_ca: Option<PathBuf>,
}
