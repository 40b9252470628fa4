//! How a command fails: its message and its exit status.

use std::fmt::Display;
use std::process::ExitCode;

use crate::output;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

pub const STATUS_HELP: &str = "Exit status:
  0  success
  1  the database is damaged
  2  the command line or the input is wrong
  3  the key is not in the table
  4  anything else, such as no such database or table, a lock, or a full disk";

/// Scripts depend on these numbers.
#[derive(Clone, Copy, Debug)]
pub enum Status {
    Damaged = 1,
    Invalid = 2,
    Absent = 3,
    Failed = 4,
}

#[derive(Debug)]
pub enum Failure {
    Message(Status, String),
    Usage(clap::Error),
    /// The reader has all it wants, as `head` does, so there is nothing to report.
    ClosedPipe,
}

impl Failure {
    pub fn new(status: Status, message: impl Display) -> Self {
        Self::Message(status, message.to_string())
    }

    /// The user's arguments or input are at fault.
    pub fn invalid(message: impl Display) -> Self {
        Self::new(Status::Invalid, message)
    }

    /// The request was sound but could not be carried out.
    pub fn failed(message: impl Display) -> Self {
        Self::new(Status::Failed, message)
    }

    pub fn report(self) -> ExitCode {
        ExitCode::from(match self {
            Self::Message(status, message) => {
                output::note(format_args!("error: {message}"));
                status as u8
            }
            Self::Usage(error) => {
                error.to_string().lines().for_each(output::note);
                Status::Invalid as u8
            }
            Self::ClosedPipe => 0,
        })
    }
}

impl From<pagewise::Error> for Failure {
    fn from(error: pagewise::Error) -> Self {
        use pagewise::Error::{Damaged, TooLarge, WrongType};
        let status = match error {
            Damaged(_) => Status::Damaged,
            TooLarge(_) | WrongType(_) => Status::Invalid,
            _ => Status::Failed,
        };
        Self::new(status, error)
    }
}
