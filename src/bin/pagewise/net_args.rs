//! The flags that every networked subcommand takes.
#![cfg_attr(
    not(any(feature = "broadcast", feature = "mobile")),
    allow(dead_code, reason = "only the front-ends' subcommands take these flags")
)]

use std::path::PathBuf;

use pagewise::net::{self, ErrorKind, NetOptions, SharedKey};

use crate::failure::{Failure, Result};

// The key is never an argument itself, because other users can see those.
#[derive(clap::Args)]
pub struct NetArgs {
    /// The key that both ends share, as made by `pagewise keygen`
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    key_file: Option<PathBuf>,
    /// Use addresses other than loopback with no key, so that anyone can read and forge messages
    #[arg(long, conflicts_with = "key_file", help_heading = "Network")]
    allow_unprotected: bool,
}

impl NetArgs {
    pub fn options(&self) -> Result<NetOptions> {
        let options = NetOptions::new().allow_unprotected(self.allow_unprotected);
        Ok(match &self.key_file {
            Some(path) => options.key(SharedKey::read_file(path)?),
            None => options,
        })
    }
}

impl From<net::Error> for Failure {
    fn from(error: net::Error) -> Self {
        match error.kind() {
            ErrorKind::Unprotected => {
                Self::invalid(format_args!("{error} (--key-file or --allow-unprotected)"))
            }
            ErrorKind::InvalidKey => Self::invalid(error),
            _ => Self::failed(error),
        }
    }
}
