//! The device: a checkout and its edits, in a database of its own.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::client::unexpected;
use super::clock::{Clock, Micros};
use super::ledger::{Seal, Secret};
use super::operation::{Replay, Step, Tentative};
use super::protocol::{Reply, Request, Ticket, Wanted};
use super::stored::{self, Rows};
use super::{
    Changes, Checkout, CheckoutState, Client, Edit, Error, Feature, FeatureCollection, Id, Layer,
    Operations, Region, Result, Verdict, compare,
};
use crate::{Database, Durability, Readable, Transaction, net};

/// Builds a [`Device`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DeviceOptions {
    operations: Operations,
    clock: Clock,
}

impl DeviceOptions {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// The application's own operations, which the server must have too.
    pub fn operations(mut self, operations: Operations) -> Self {
        self.operations = operations;
        self
    }

    /// Takes the start of each edit from elsewhere than the system's clock. It may be wrong.
    pub fn clock(mut self, clock: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Clock(Arc::new(clock));
        self
    }

    /// Opens the device in `db`, or sets one up. Others will see `name` on its next checkouts.
    pub fn open(&self, db: &Database, name: &str) -> Result<Device> {
        let device = Device {
            db: db.clone(),
            name: name.to_owned(),
            options: self.clone(),
            layer: Layer::of_device(db)?,
            state: Arc::new(Rows::open(db, "device.state")?),
            edits: Arc::new(Rows::open(db, "device.edits")?),
        };
        device.commit(|tx| {
            if device.state.get(tx, STATE)?.is_some() {
                return Ok(());
            }
            let secret = net::random_id()?.to_le_bytes();
            device.state.put(tx, STATE, &State { secret, checkout: None, is_sealed: false })
        })?;
        Ok(device)
    }
}

const STATE: &str = "state";

#[derive(Serialize, Deserialize)]
struct State {
    secret: Secret,
    checkout: Option<Checkout>,
    /// The server may have closed the checkout, so a further edit could never be uploaded.
    is_sealed: bool,
}

impl State {
    fn ticket(&self) -> Result<Ticket> {
        let checkout = self.checkout.as_ref().map(|checkout| checkout.id);
        let checkout = checkout.ok_or_else(|| wrong_state("this device has no checkout"))?;
        Ok(Ticket { checkout, secret: self.secret })
    }

    fn is_in(&self, state: CheckoutState) -> bool {
        self.checkout.as_ref().is_some_and(|checkout| checkout.state == state)
    }

    fn ensure_editable(&self) -> Result<()> {
        let id = self.ticket()?.checkout;
        if self.is_sealed || self.is_in(CheckoutState::Cancelled) {
            return Err(Error::WrongState(format!(
                "checkout {id} is closed by its upload or cancellation; check out again to edit more"
            )));
        }
        Ok(())
    }
}

fn wrong_state(message: &str) -> Error {
    Error::WrongState(message.into())
}

/// A field worker's side: one checkout at a time, which it reads and edits with no connection.
///
/// Each edit is synced before it returns. The device can be killed at any moment, and any call that
/// takes a [`Client`] can be repeated after a failure. See the [module](super) for an example.
#[derive(Clone)]
pub struct Device {
    db: Database,
    name: String,
    options: DeviceOptions,
    layer: Layer,
    state: Arc<Rows<String, State>>,
    edits: Arc<Rows<u32, Tentative>>,
}

impl Device {
    /// Opens or sets up the device in `db`, with the default [`DeviceOptions`].
    pub fn open(db: &Database, name: &str) -> Result<Self> {
        DeviceOptions::new().open(db, name)
    }

    fn commit<T, E: From<Error>>(
        &self,
        mut work: impl FnMut(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        // The caller's error type converts from this module's, and perhaps not from the engine's.
        struct Failure<E>(E);
        impl<E: From<Error>> From<crate::Error> for Failure<E> {
            fn from(error: crate::Error) -> Self {
                Self(Error::from(error).into())
            }
        }
        let synced = self.db.transaction().durability(Durability::Synced);
        synced.try_write(|tx| work(tx).map_err(Failure)).map_err(|Failure(error)| error)
    }

    fn state(&self, reader: &impl Readable) -> Result<State> {
        self.state.require(reader, STATE)
    }

    fn edit_count(&self, reader: &impl Readable) -> Result<u32> {
        let last = reader.range(&self.edits.table, ..).next_back().transpose()?;
        Ok(last.map_or(0, |(sequence, _)| sequence))
    }

    fn unsent(&self, reader: &impl Readable) -> Result<u32> {
        let is_uploaded = self.state(reader)?.is_in(CheckoutState::Uploaded);
        if is_uploaded { Ok(0) } else { self.edit_count(reader) }
    }

    fn ensure_all_uploaded(&self, reader: &impl Readable) -> Result<()> {
        match self.unsent(reader)? {
            0 => Ok(()),
            _ => Err(wrong_state("this device has edits that are not uploaded; upload them first")),
        }
    }

    /// The latest checkout, as the server last described it.
    pub fn current(&self) -> Result<Option<Checkout>> {
        Ok(self.state(&self.db.snapshot())?.checkout)
    }

    /// How many edits the server is not known to have.
    pub fn pending(&self) -> Result<usize> {
        Ok(self.unsent(&self.db.snapshot())? as usize)
    }

    /// Fetches the features that intersect `region`, in place of the previous checkout, which must
    /// have been uploaded or cancelled. For as long as `lease`, later edits there wait for this device.
    pub fn checkout(
        &self,
        client: &mut Client,
        layer: &str,
        region: Region,
        lease: Duration,
    ) -> Result<Checkout> {
        let ensure_closed = |state: &State| match &state.checkout {
            Some(open) if open.state == CheckoutState::Away => Err(Error::WrongState(format!(
                "checkout {} is still open; upload or cancel it first",
                open.id
            ))),
            _ => Ok(()),
        };
        let state = self.state(&self.db.snapshot())?;
        ensure_closed(&state)?;
        self.ensure_all_uploaded(&self.db.snapshot())?;
        let request = Request::Checkout(Wanted {
            device: self.name.clone(),
            secret: state.secret,
            previous: state.checkout.map(|checkout| checkout.id),
            layer: layer.to_owned(),
            region,
            lease,
        });
        let Reply::Features(checkout, features, members) = client.call(&request)? else {
            return unexpected();
        };
        self.commit(|tx| {
            let state = self.state(tx)?;
            ensure_closed(&state)?;
            self.ensure_all_uploaded(tx)?;
            self.layer.clear(tx)?;
            tx.remove_range(&self.edits.table, ..)?;
            features.iter().try_for_each(|new| self.layer.write(tx, &new.id, Some(new)))?;
            self.layer.locks.ledger.layers.put(tx, self.layer.name(), &members)?;
            let checkout = Some(checkout.clone());
            self.state.put(tx, STATE, &State { checkout, is_sealed: false, ..state })
        })?;
        Ok(checkout)
    }

    /// A feature of the checkout, with this device's edits.
    pub fn get(&self, id: impl Into<Id>) -> Result<Option<Feature>> {
        self.layer.get(&self.db.snapshot(), id)
    }

    /// The features of the checkout that intersect `region`, or all, with this device's edits.
    pub fn export(&self, region: Option<Region>) -> Result<FeatureCollection> {
        self.layer.export(&self.db.snapshot(), region)
    }

    /// An id for a new feature that no other device will choose.
    pub fn new_id(&self) -> Result<Id> {
        Ok(format!("{:032x}", net::random_id()?).into())
    }

    /// Runs `work` as one tentative transaction. An error rolls it back. If other threads edit too,
    /// `work` may run more than once.
    pub fn write<T>(&self, work: impl FnMut(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        self.try_write(work)
    }

    /// Like [`write`](Self::write), with the caller's own error type.
    pub fn try_write<T, E: From<Error>>(
        &self,
        mut work: impl FnMut(&mut Edit<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let start = self.options.clock.now();
        self.commit(|tx| self.record(tx, start, &mut work))
    }

    fn record<T, E: From<Error>>(
        &self,
        tx: &Transaction,
        start: Micros,
        work: impl FnOnce(&mut Edit<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.state(tx)?.ensure_editable()?;
        let operations = &self.options.operations;
        let mut edit = Edit::new(Replay { tx, layer: &self.layer, operations, scope: None });
        let outcome = work(&mut edit)?;
        if let Some(tentative) = edit.finish(start)? {
            self.edits.put(tx, self.edit_count(tx)? + 1, &tentative)?;
        }
        Ok(outcome)
    }

    /// What [`save`](Self::save) would do with this file.
    pub fn compare(&self, file: &FeatureCollection) -> Result<Changes> {
        let steps = compare::steps(self.export(None)?.features(), file, || self.new_id())?;
        Ok(Changes::count(&steps))
    }

    /// Takes an edited copy of the whole [export](Self::export), and records one transaction for
    /// each feature that was inserted, changed or deleted. What an editor does by itself, such as
    /// reordering, respelling numbers or adding null properties, is no edit.
    pub fn save(&self, file: &FeatureCollection) -> Result<Changes> {
        let start = self.options.clock.now();
        self.commit(|tx| {
            let old = self.layer.export(tx, None)?;
            let edits: Vec<Vec<Step>> = compare::steps(old.features(), file, || self.new_id())?;
            let changes = Changes::count(&edits);
            for steps in edits {
                self.record(tx, start, |edit| {
                    steps.into_iter().try_for_each(|step| edit.run(step))
                })?;
            }
            Ok(changes)
        })
    }

    /// Sends all edits, closes the checkout, and returns what became of each, in order.
    ///
    /// If the server cannot be reached, editing can go on. If the upload is cut after the server
    /// has all edits, the checkout takes no more, and only repeating the upload is left.
    pub fn upload(&self, client: &mut Client) -> Result<Vec<Verdict>> {
        let ticket = self.state(&self.db.snapshot())?.ticket()?;
        let sent = self.send(client, ticket, 0)?;
        let seal = self.commit(|tx| {
            self.state.put(tx, STATE, &State { is_sealed: true, ..self.state_of(tx, ticket)? })?;
            Seal::of(tx.range(&self.edits.table, ..).map(|row| Ok(row?.1)))
        })?;
        if seal.edits > sent {
            self.send(client, ticket, sent)?;
        }
        let Reply::Verdicts(verdicts) = client.call(&Request::Finish(ticket, seal))? else {
            return unexpected();
        };
        self.update(ticket, |_, checkout| {
            checkout.state = CheckoutState::Uploaded;
            Ok(())
        })?;
        Ok(verdicts)
    }

    /// Sends the edits after the first `sent`, in at least one request, and returns their total.
    fn send(&self, client: &mut Client, ticket: Ticket, mut sent: u32) -> Result<u32> {
        let snapshot = self.db.snapshot();
        self.state_of(&snapshot, ticket)?;
        let mut rows = snapshot.range(&self.edits.table, sent + 1..).peekable();
        loop {
            let (mut edits, mut room) = (Vec::new(), client.batch_bytes);
            while let Some(row) = rows.next_if(|row| {
                edits.is_empty() || !matches!(row, Ok((_, bytes)) if bytes.len() > room)
            }) {
                let (_, bytes) = row?;
                room = room.saturating_sub(bytes.len());
                edits.push(stored::decode(bytes)?);
            }
            let first = sent + 1;
            sent += edits.len() as u32;
            client.order(&Request::Send { ticket, first, edits })?;
            if rows.peek().is_none() {
                return Ok(sent);
            }
        }
    }

    /// The state, unless another thread has moved on to a new checkout.
    fn state_of(&self, reader: &impl Readable, ticket: Ticket) -> Result<State> {
        let state = self.state(reader)?;
        if state.ticket()?.checkout != ticket.checkout {
            return Err(wrong_state("this device has made another checkout meanwhile"));
        }
        Ok(state)
    }

    fn update(
        &self,
        ticket: Ticket,
        change: impl Fn(&Transaction, &mut Checkout) -> Result<()>,
    ) -> Result<()> {
        self.commit(|tx| {
            let mut state = self.state_of(tx, ticket)?;
            state.checkout.as_mut().map_or(Ok(()), |checkout| change(tx, checkout))?;
            self.state.put(tx, STATE, &state)
        })
    }

    /// What has become of the uploaded edits of any checkout that this device made, in order.
    pub fn verdicts(&self, client: &mut Client, checkout: u64) -> Result<Vec<Verdict>> {
        let ticket = Ticket { checkout, secret: self.state(&self.db.snapshot())?.secret };
        let Reply::Verdicts(verdicts) = client.call(&Request::Verdicts(ticket))? else {
            return unexpected();
        };
        Ok(verdicts)
    }

    /// Makes the lease last at least `lease` from now, and returns its end. One that has ended
    /// cannot be renewed, since others may have gone ahead.
    pub fn renew(&self, client: &mut Client, lease: Duration) -> Result<SystemTime> {
        let ticket = self.state(&self.db.snapshot())?.ticket()?;
        let Reply::Checkout(renewed) = client.call(&Request::Renew(ticket, lease))? else {
            return unexpected();
        };
        self.update(ticket, |_, checkout| {
            checkout.expires = renewed.expires;
            Ok(())
        })?;
        Ok(renewed.expires)
    }

    /// Gives the region back. It refuses if there are edits, which would be lost.
    pub fn cancel(&self, client: &mut Client) -> Result<()> {
        let ticket = self.state(&self.db.snapshot())?.ticket()?;
        self.ensure_all_uploaded(&self.db.snapshot())?;
        let Reply::Checkout(_) = client.call(&Request::Cancel(ticket))? else {
            return unexpected();
        };
        self.update(ticket, |tx, checkout| {
            checkout.state = CheckoutState::Cancelled;
            self.ensure_all_uploaded(tx)
        })
    }
}

impl std::fmt::Debug for Device {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Device").field("name", &self.name).finish_non_exhaustive()
    }
}
