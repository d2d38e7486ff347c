//! The options for reaching workers, and for being one.

use std::path::PathBuf;

use clap::Args;

/// What it takes to reach workers.
#[derive(Args, Default)]
#[command(next_help_heading = "Access to workers")]
#[cfg_attr(not(feature = "distributed"), allow(dead_code))]
pub struct Access {
    /// A file with the secret that the workers share [default: the variable EARLYJOIN_TOKEN, or none]
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// The PEM certificates that those of https:// workers are signed by [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

/// What a worker needs, which also reaches the other workers.
#[derive(Args)]
#[cfg_attr(not(feature = "distributed"), allow(dead_code))]
pub struct Guard {
    #[command(flatten)]
    pub access: Access,
    /// Accept only TLS, with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
}
