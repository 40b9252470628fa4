//! Layers: features stored in the order of their places.
//!
//! A feature's row is keyed by its cell, so a box query scans neighbouring rows and looks nothing
//! up. A second table finds the cell from the id. A row is a version byte, the feature's extent,
//! whether its geometry is in one piece, and the feature, which is decoded only on demand.

use std::any::Any;
use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use serde::de::IgnoredAny;

use super::error::brief;
use super::grid::{self, CLASSES, Cell, Grid, NOWHERE};
use super::ledger::Ledger;
use super::locks::Locks;
use super::region::Extent;
use super::{Error, Feature, FeatureCollection, Geometry, Id, Region, Result, stored};
use crate::{Database, Readable, Snapshot, Table, Transaction};

const MAX_NAME_BYTES: usize = 255;

/// A set of features with a serializable spatial index. Clones are cheap.
///
/// It is read and written in the database's ordinary snapshots and transactions, beside any other
/// tables. A query conflicts with a concurrent write in or near its box, and not with one far away.
///
/// ```
/// use pagewise::Database;
/// use pagewise::mobile::{Feature, Geometry, Layer, Region};
///
/// let db = Database::in_memory();
/// let trees = Layer::open(&db, "trees")?;
/// let oak = Feature::new("oak", Geometry::new(geo_types::Point::new(4.9, 52.4))?);
/// db.try_write(|tx| trees.insert(tx, &oak))?;
///
/// let snapshot = db.snapshot();
/// let found = trees.query(&snapshot, Region::new(4.0, 52.0, 5.0, 53.0)?)?;
/// assert_eq!(found[0].decode()?, oak);
/// # Ok::<(), pagewise::mobile::Error>(())
/// ```
#[derive(Clone)]
pub struct Layer {
    name: String,
    features: Grid<Vec<u8>>,
    cells: Table<Vec<u8>, Cell>,
    pub(super) locks: Locks,
}

/// A feature that a query found, still in its page.
#[derive(Clone, Copy)]
pub struct FeatureView<'a> {
    extent: Extent,
    is_connected: bool,
    body: &'a [u8],
}

impl<'a> FeatureView<'a> {
    #[inline]
    pub(super) fn new(row: &'a [u8]) -> Result<Self> {
        let Some((extent, [is_connected, body @ ..])) =
            stored::after_version(row)?.split_first_chunk()
        else {
            return Err(stored::malformed("a feature is cut short"));
        };
        Ok(Self { extent: Extent::from_bytes(extent), is_connected: *is_connected == 1, body })
    }

    /// The feature's bounding box, which needs no decoding.
    pub fn bounds(&self) -> geo_types::Rect {
        let Extent { west, south, east, north } = self.extent;
        geo_types::Rect::new((west, south), (east, north))
    }

    /// Decodes the feature.
    pub fn decode(&self) -> Result<Feature> {
        stored::decode_body(self.body)
    }

    pub(super) fn geometry(&self) -> Result<Option<Geometry>> {
        let fields: (IgnoredAny, _, IgnoredAny, IgnoredAny) = stored::decode_body(self.body)?;
        Ok(fields.1)
    }

    pub(super) fn extent(&self) -> Extent {
        self.extent
    }

    pub(super) fn size(&self) -> usize {
        self.body.len()
    }

    #[inline]
    fn meets(&self, query: &Extent) -> Result<bool> {
        // One piece covers its extent's whole width and height, so most need no decoding.
        Ok(query.intersects(&self.extent)
            && (query.contains(&self.extent)
                || (self.is_connected && query.spans(&self.extent))
                || self.geometry()?.is_some_and(|geometry| geometry.intersects(query))))
    }
}

impl Layer {
    /// Opens the layer called `name`, and creates it if there is none.
    pub fn open(db: &Database, name: &str) -> Result<Self> {
        Self::with_ledger(db, name, Arc::new(Ledger::open(db)?))
    }

    pub(super) fn with_ledger(db: &Database, name: &str, ledger: Arc<Ledger>) -> Result<Self> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            return Err(Error::Invalid(format!("a layer's name has 1 to {MAX_NAME_BYTES} bytes")));
        }
        Self::in_tables(db, name, ledger, |what| format!("{what}.{name}"))
    }

    /// A device's copy of what it checked out, which is not among the database's layers.
    pub(super) fn of_device(db: &Database) -> Result<Self> {
        Self::in_tables(db, "", Arc::new(Ledger::open(db)?), |what| format!("device.{what}"))
    }

    fn in_tables(
        db: &Database,
        name: &str,
        ledger: Arc<Ledger>,
        table: impl Fn(&str) -> String,
    ) -> Result<Self> {
        // The table that `names` looks for comes last, so a listed layer is whole.
        Ok(Self {
            name: name.to_owned(),
            locks: Locks::open(db, &table("locks"), ledger)?,
            cells: stored::table(db, &table("cells"))?,
            features: stored::table(db, &table("features"))?,
        })
    }

    /// The names of a database's layers, in order.
    pub fn names(db: &Database) -> Vec<String> {
        let name = |table: &str| table.strip_prefix("pagewise.mobile.features.").map(str::to_owned);
        db.tables().iter().filter_map(|table| name(&table.name)).collect()
    }

    /// The name that the layer was opened with.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The feature with this id.
    pub fn get(&self, reader: &impl Readable, id: impl Into<Id>) -> Result<Option<Feature>> {
        let id = id.into();
        id.check()?;
        let Some(cell) = reader.get(&self.cells, id.key())? else { return Ok(None) };
        self.view(reader, cell, id.key())?.decode().map(Some)
    }

    fn view<'a>(
        &self,
        reader: &'a impl Readable,
        cell: Cell,
        id: &[u8],
    ) -> Result<FeatureView<'a>> {
        let row = reader.get(&self.features, (cell.0, cell.1, id))?;
        FeatureView::new(row.ok_or_else(|| stored::malformed("a feature is not in its cell"))?)
    }

    /// The features whose geometries intersect `region`, in no particular order.
    pub fn query<'a, R: Readable + 'static>(
        &self,
        reader: &'a R,
        region: Region,
    ) -> Result<Vec<FeatureView<'a>>> {
        let mut found = Vec::with_capacity(128);
        self.visit(reader, region, |view| {
            found.push(view);
            ControlFlow::Continue(())
        })?;
        Ok(found)
    }

    /// Visits the smallest features first.
    pub(super) fn visit<'a, R: Readable + 'static>(
        &self,
        reader: &'a R,
        region: Region,
        mut visit: impl FnMut(FeatureView<'a>) -> ControlFlow<()>,
    ) -> Result<()> {
        // Finding out that a class is empty reads all of it, which in a transaction would conflict
        // with the whole map.
        let skips_empty_classes = (reader as &dyn Any).is::<Snapshot>();
        let mut class = 0;
        loop {
            if skips_empty_classes {
                let next =
                    reader.range(&self.features, (class, 0, &[][..])..).next().transpose()?;
                class = next.map_or(CLASSES, |((class, ..), _)| class);
            }
            if class >= CLASSES {
                return Ok(());
            }
            let mut earlier = None;
            for part in region.parts() {
                for row in grid::scans(reader, &self.features, class, &part).flatten() {
                    let view = FeatureView::new(row?.1)?;
                    if view.meets(&part)?
                        && !earlier.as_ref().map_or(Ok(false), |other| view.meets(other))?
                        && visit(view).is_break()
                    {
                        return Ok(());
                    }
                }
                earlier = Some(part);
            }
            class += 1;
        }
    }

    /// Adds a feature, or replaces the one with its id.
    ///
    /// # Errors
    ///
    /// [`Error::CheckedOut`] if a device has checked out where the feature is or was.
    pub fn insert(&self, tx: &Transaction, feature: &Feature) -> Result<()> {
        self.write_connected(tx, &feature.id, Some(feature))
    }

    /// Removes the feature with this id, if there is one. It fails as [`insert`](Self::insert) does.
    pub fn remove(&self, tx: &Transaction, id: impl Into<Id>) -> Result<()> {
        self.write_connected(tx, &id.into(), None)
    }

    pub(super) fn write_connected(
        &self,
        tx: &Transaction,
        id: &Id,
        new: Option<&Feature>,
    ) -> Result<()> {
        id.check()?;
        if let Some(cell) = tx.get(&self.cells, id.key())?.filter(|&cell| cell != NOWHERE) {
            self.locks.ensure_free(tx, self.view(tx, cell, id.key())?.extent)?;
        }
        if let Some(extent) = new.and_then(Feature::extent) {
            self.locks.ensure_free(tx, extent)?;
        }
        self.write(tx, id, new)
    }

    /// Writes whatever is checked out: both tables, or neither.
    pub(super) fn write(&self, tx: &Transaction, id: &Id, new: Option<&Feature>) -> Result<()> {
        let savepoint = tx.savepoint();
        self.write_rows(tx, id.key(), new).inspect_err(|_| savepoint.rollback())
    }

    fn write_rows(&self, tx: &Transaction, id: &[u8], new: Option<&Feature>) -> Result<()> {
        let old = tx.get(&self.cells, id)?;
        let extent = new.and_then(Feature::extent);
        let cell = new.map(|_| extent.as_ref().map_or(NOWHERE, grid::cell));
        if let Some(old) = old.filter(|_| old != cell) {
            tx.remove(&self.features, (old.0, old.1, id))?;
        }
        let Some((feature, cell)) = new.zip(cell) else { return Ok(tx.remove(&self.cells, id)?) };
        let mut row = stored::encode(feature)?;
        let is_connected = feature.geometry().is_some_and(Geometry::is_one_path);
        row.splice(
            1..1,
            extent.unwrap_or(Extent::point(0.0, 0.0)).to_bytes().chain([is_connected.into()]),
        );
        tx.insert(&self.features, (cell.0, cell.1, id), &row)?;
        if old != Some(cell) {
            tx.insert(&self.cells, id, cell)?;
        }
        Ok(())
    }

    pub(super) fn clear(&self, tx: &Transaction) -> Result<()> {
        tx.remove_range(&self.features, ..)?;
        tx.remove_range(&self.cells, ..)?;
        Ok(())
    }

    /// Adds a file's features and foreign members, all or none, and returns how many features it
    /// wrote. It skips a feature that is already there, and refuses another with the same id.
    pub fn import(&self, tx: &Transaction, file: &FeatureCollection) -> Result<usize> {
        let savepoint = tx.savepoint();
        self.import_rows(tx, file).inspect_err(|_| savepoint.rollback())
    }

    fn import_rows(&self, tx: &Transaction, file: &FeatureCollection) -> Result<usize> {
        let mut written = 0;
        for (feature, number) in file.features.iter().zip(1_usize..) {
            match self.get(tx, &feature.id)? {
                None => self.insert(tx, feature).map(|()| written += 1)?,
                Some(old) if old == *feature => {}
                Some(_) => {
                    return Err(Error::Invalid(format!(
                        "feature {number} has the duplicate id {}, which another feature of the \
                         layer has already",
                        brief(&feature.id)
                    )));
                }
            }
        }
        let layers = &self.locks.ledger.layers;
        let mut members = layers.get(tx, &self.name)?.unwrap_or_default();
        file.members.iter().for_each(|(name, value)| members.set(name, Some(value.clone())));
        layers.put(tx, &self.name, &members)?;
        Ok(written)
    }

    /// The features that intersect `region`, or all of them, in the order of their ids.
    pub fn export<R: Readable + 'static>(
        &self,
        reader: &R,
        region: Option<Region>,
    ) -> Result<FeatureCollection> {
        let mut features: Vec<Feature> = match region {
            Some(region) => self
                .query(reader, region)?
                .iter()
                .map(FeatureView::decode)
                .collect::<Result<_>>()?,
            None => (reader.range(&self.features, ..))
                .map(|row| FeatureView::new(row?.1)?.decode())
                .collect::<Result<_>>()?,
        };
        features.sort_unstable_by(|one, other| one.id.cmp(&other.id));
        let members = self.locks.ledger.layers.get(reader, &self.name)?.unwrap_or_default();
        Ok(FeatureCollection { features, members, anonymous: Vec::new() })
    }
}

impl fmt::Debug for Layer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Layer").field(&self.name).finish()
    }
}

impl fmt::Debug for FeatureView<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("FeatureView").field(&self.decode()).finish()
    }
}
