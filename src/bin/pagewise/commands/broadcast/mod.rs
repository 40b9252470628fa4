//! `pagewise broadcast`.

mod get;
mod plot;
mod serve;
mod simulate;
mod sweep;

use pagewise::broadcast::{Cycle, Error};

use crate::failure::{Failure, Result};
use crate::output::Output;

/// Reaches every listener on this host, and nothing else.
const DEFAULT_AIR: &str = "127.255.255.255:7400";

#[derive(clap::Subcommand)]
pub enum Broadcast {
    /// Send tables over and over, until interrupted
    Serve(serve::Serve),
    /// Print the values of keys, as JSON, from one consistent state on the air
    Get(get::Get),
    /// Estimate aborts, response times and missed deadlines
    #[command(subcommand)]
    Simulate(simulate::Simulate),
}

impl Broadcast {
    pub fn run(self, out: &mut Output) -> Result<()> {
        match self {
            Self::Serve(command) => command.run(out),
            Self::Get(command) => command.run(out),
            Self::Simulate(command) => command.run(out),
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum CycleName {
    Minor,
    Major,
}

impl From<CycleName> for Cycle {
    fn from(name: CycleName) -> Self {
        match name {
            CycleName::Minor => Self::Minor,
            CycleName::Major => Self::Major,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Database(error) => error.into(),
            Error::Net(error) => error.into(),
            Error::Invalid(_) | Error::WrongType(_) => Self::invalid(error),
            _ => Self::failed(error),
        }
    }
}
