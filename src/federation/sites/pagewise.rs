//! A pagewise database as a site.

use std::error::Error as StdError;
use std::time::Instant;

use crate::federation::{Capabilities, Part, Site, SiteError, SiteErrorKind, Terms};
use crate::{Database, Error, Transaction};

/// A pagewise database as a site. Its handle is a [`Transaction`].
#[derive(Clone, Debug)]
pub struct PagewiseSite {
    database: Database,
}

/// A global transaction's work at a [`PagewiseSite`].
#[derive(Debug)]
pub struct PagewisePart {
    site: PagewiseSite,
    id: String,
    writes: bool,
    transaction: Option<Transaction>,
}

fn kind_of(error: &Error) -> SiteErrorKind {
    match error {
        Error::Conflict(_) | Error::Busy(_) | Error::DeadlineExceeded(_) => SiteErrorKind::Conflict,
        Error::OutcomeUnknown(_) => SiteErrorKind::Unavailable,
        _ => SiteErrorKind::Failed,
    }
}

impl From<Error> for SiteError {
    fn from(error: Error) -> Self {
        Self::new(kind_of(&error), error)
    }
}

impl PagewiseSite {
    /// Makes a site of `database`.
    pub fn new(database: &Database) -> Self {
        Self { database: database.clone() }
    }
}

impl Site for PagewiseSite {
    type Handle = Transaction;
    type Part = PagewisePart;

    fn capabilities(&self) -> Capabilities {
        Capabilities::optimistic()
    }

    fn begin(&self, terms: &Terms<'_>) -> Result<PagewisePart, SiteError> {
        let transaction = Some(self.database.transaction().deadline(terms.deadline()).begin());
        let (id, writes) = (terms.id().to_owned(), terms.writes());
        Ok(PagewisePart { site: self.clone(), id, writes, transaction })
    }

    fn handle(part: &mut PagewisePart) -> &mut Transaction {
        part.transaction.as_mut().expect("a part has a handle until it is prepared or committed")
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<SiteErrorKind> {
        error.downcast_ref().map(kind_of)
    }

    // The database is in this process, so no call outlives its caller.
    fn fence(&self, _: &str, _: Instant) -> Result<(), SiteError> {
        Ok(())
    }

    fn prepared(&self, prefix: &str, _: Instant) -> Result<Vec<String>, SiteError> {
        // If the log has failed, what is in memory may not be what a reopening finds.
        self.database.sync()?;
        Ok(self.database.prepared().into_iter().filter(|id| id.starts_with(prefix)).collect())
    }

    fn resolve(&self, id: &str, commit: bool, _: Instant) -> Result<(), SiteError> {
        let database = &self.database;
        let resolved = if commit {
            database.commit_prepared(id).map(drop)
        } else {
            database.rollback_prepared(id)
        };
        match resolved {
            // An earlier try may have got as far as memory, and not the disk.
            Err(Error::NotPrepared(_)) => Ok(database.sync()?),
            resolved => Ok(resolved?),
        }
    }

    // It can always prepare, so it is never given a marker.
    fn markers(&self, _: &str, _: Instant) -> Result<Vec<String>, SiteError> {
        Ok(Vec::new())
    }

    fn forget(&self, _: &[String], _: Instant) -> Result<(), SiteError> {
        Ok(())
    }
}

impl PagewisePart {
    fn take(&mut self) -> Result<Transaction, SiteError> {
        match self.transaction.take() {
            Some(transaction) if transaction.has_writes() && !self.writes => {
                Err(SiteError::failed("the transaction wrote here, and declared only reads"))
            }
            transaction => transaction.ok_or_else(|| SiteError::failed("the part has ended")),
        }
    }
}

impl Part for PagewisePart {
    fn prepare(&mut self) -> Result<(), SiteError> {
        Ok(self.take()?.prepare(&self.id)?)
    }

    fn resolve(&mut self, commit: bool) -> Result<(), SiteError> {
        self.site.resolve(&self.id, commit, Instant::now())
    }

    fn commit(&mut self, marker: Option<&str>) -> Result<(), SiteError> {
        if marker.is_some() {
            return Err(SiteError::failed("a pagewise site prepares, and keeps no markers"));
        }
        Ok(self.take()?.commit().map(drop)?)
    }
}
