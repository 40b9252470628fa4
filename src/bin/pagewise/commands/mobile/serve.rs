//! `pagewise mobile serve`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use pagewise::mobile::ServerOptions;

use super::target::{self, MAX_MESSAGE_BYTES};
use crate::failure::Result;
use crate::net_args::NetArgs;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Serve {
    /// The database's directory
    dir: PathBuf,
    /// Where to listen. Port 0 picks a free one
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:7420")]
    listen: SocketAddr,
    /// Cut longer leases down to this
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = humantime::parse_duration)]
    max_lease: Duration,
    /// Let any client resolve held edits
    #[arg(long)]
    allow_resolve: bool,
    #[command(flatten)]
    net: NetArgs,
}

impl Serve {
    pub fn run(self, out: &mut Output) -> Result<()> {
        let server = ServerOptions::new()
            .listen(self.listen)
            .net(self.net.options()?.max_message_bytes(MAX_MESSAGE_BYTES))
            .max_lease(self.max_lease)
            .allow_resolve(self.allow_resolve)
            .start(&target::open(&self.dir)?)?;
        out.line(&format!("listening on {}", server.local_addr().unwrap_or(self.listen)))?;
        out.flush()?;
        // All that the server has answered is synced, so any signal is a clean stop.
        loop {
            std::thread::park();
        }
    }
}
