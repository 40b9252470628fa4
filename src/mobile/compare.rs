//! Works out the edits in a file, and tells them from what editors do to a file by themselves.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::error::brief;
use super::geometry::{Part, Shape};
use super::number::Decimal;
use super::operation::{Change, Step};
use super::position::Position;
use super::{Error, Feature, FeatureCollection, Geometry, Id, Json, Result};

/// Writing 15 significant digits moves a number by up to half of this, relatively.
const ROUNDING: f64 = 1e-14;
/// In degrees: about a ten-thousandth of a millimetre.
const COORDINATE_ROUNDING: f64 = 1e-12;
/// Where a GIS puts ids, or row numbers of its own.
const ID_COLUMNS: [&str; 2] = ["id", "fid"];

/// How many features a file inserts, changes and deletes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The features that are new.
    pub inserted: usize,
    /// The features with another geometry or other properties.
    pub changed: usize,
    /// The features that are not in the file.
    pub deleted: usize,
}

impl Changes {
    pub(super) fn count(edits: &[Vec<Step>]) -> Self {
        let mut changes = Self::default();
        for steps in edits {
            match steps.first() {
                Some(Step::Insert(_)) => changes.inserted += 1,
                Some(Step::Remove(_)) => changes.deleted += 1,
                _ => changes.changed += 1,
            }
        }
        changes
    }
}

/// The steps that turn `old` into `file`, with one list for each feature that differs.
pub(super) fn steps(
    old: &[Feature],
    file: &FeatureCollection,
    new_id: impl Fn() -> Result<Id>,
) -> Result<Vec<Vec<Step>>> {
    let mut new = file.features.clone();
    let has_id = |place| file.anonymous.get(place) != Some(&true);
    let mut ids: Vec<Option<Id>> = (new.iter().enumerate())
        .map(|(place, new)| has_id(place).then(|| new.id.clone()))
        .collect();
    take_id_columns(old, &mut new, &mut ids)?;
    recognize(old, &new, &mut ids);

    let mut left: BTreeMap<&Id, &Feature> = old.iter().map(|old| (&old.id, old)).collect();
    let mut edits = Vec::new();
    for (mut feature, id) in new.into_iter().zip(ids) {
        feature.id = id.map_or_else(&new_id, Ok)?;
        edits.push(match left.remove(&feature.id) {
            Some(old) => (changes(old, &feature).into_iter())
                .map(|change| Step::Change(old.id.clone(), change))
                .collect(),
            None => vec![Step::Insert(feature)],
        });
    }
    edits.retain(|steps| !steps.is_empty());
    edits.extend(left.into_values().map(|old| vec![Step::Remove(old.clone())]));
    Ok(edits)
}

/// Takes out an `id` or `fid` property that the checkout did not have, and uses it as the id of the
/// features that have none, unless it is only a row number.
fn take_id_columns(old: &[Feature], new: &mut [Feature], ids: &mut [Option<Id>]) -> Result<()> {
    let by_id: HashMap<&Id, &Feature> = old.iter().map(|old| (&old.id, old)).collect();
    let mut columns = Vec::new();
    for column in ID_COLUMNS {
        let values: Vec<Option<Id>> =
            new.iter().map(|new| new.property(column)?.clone().try_into().ok()).collect();
        let is_old = |id: &Id| by_id.contains_key(id);
        let is_new = old.iter().all(|old| old.property(column).is_none());
        if column == "id"
            && is_new
            && values.iter().flatten().any(is_old)
            && !ids.iter().flatten().any(is_old)
        {
            // Row numbers have taken the place of the ids.
            ids.fill(None);
        }
        // Beside ids that are still there, an `id` with other values is the user's own property.
        let is_users = column == "id"
            && (values.iter().zip(&*ids)).any(|pair| matches!(pair, (Some(a), Some(b)) if a != b));
        if !is_users && !old.is_empty() && is_new {
            new.iter_mut().for_each(|new| new.remove_property(column));
            columns.push(values);
        }
    }
    let places = Places::new(old.iter());
    for values in columns {
        // A column of mixed ids is one of strings.
        let restore = |id: Id| {
            let number =
                id.as_json().to::<String>().ok().and_then(|text| text.parse::<Json>().ok());
            let number = number.and_then(|json| Id::try_from(json).ok());
            number
                .filter(|number| !by_id.contains_key(&id) && by_id.contains_key(number))
                .unwrap_or(id)
        };
        let values: Vec<_> = values.into_iter().map(|id| id.map(restore)).collect();
        let is_known = |id: &Option<Id>| id.as_ref().is_some_and(|id| by_id.contains_key(id));
        let misleads = |(new, id): (&Feature, &Option<Id>)| {
            let mut same = places.near(new).filter(|old| changes(old, new).is_empty()).peekable();
            id.is_some() && same.peek().is_some() && same.all(|old| Some(&old.id) != id.as_ref())
        };
        if values.iter().any(is_known) && !new.iter().zip(&values).any(misleads) {
            for (id, value) in
                ids.iter_mut().zip(values).filter(|(id, value)| id.is_none() && is_known(value))
            {
                *id = value;
            }
        }
    }
    let mut taken = HashSet::new();
    match ids.iter().flatten().find(|id| !taken.insert(*id)) {
        Some(id) => Err(Error::Invalid(format!(
            "two features have the id {}; clear the id of the one that is a copy",
            brief(id)
        ))),
        None => Ok(()),
    }
}

/// Finds features that have lost their ids by their contents. If the whole file has lost them, a
/// feature is also known by its geometry alone, or by its properties alone, where that is unique.
fn recognize(old: &[Feature], new: &[Feature], ids: &mut [Option<Id>]) {
    let mut taken: HashSet<Id> = ids.iter().flatten().cloned().collect();
    let all_lost = !old.iter().any(|old| taken.contains(&old.id));
    let places = Places::new(old.iter().filter(|old| !taken.contains(&old.id)));
    for (new, id) in new.iter().zip(&mut *ids).filter(|(_, id)| id.is_none()) {
        let same =
            places.near(new).find(|old| !taken.contains(&old.id) && changes(old, new).is_empty());
        *id = same.map(|old| old.id.clone());
        taken.extend(id.clone());
    }
    if !all_lost {
        return;
    }
    for by_geometry in [true, false] {
        let left: Vec<&Feature> = old.iter().filter(|old| !taken.contains(&old.id)).collect();
        for (new, id) in new.iter().zip(&mut *ids).filter(|(_, id)| id.is_none()) {
            let alike: Vec<&Feature> = if by_geometry {
                places
                    .near(new)
                    .filter(|old| same_geometry(old.geometry(), new.geometry()))
                    .collect()
            } else {
                let is_alike = |old: &&Feature| property_changes(old, new).next().is_none();
                left.iter().copied().filter(is_alike).take(2).collect()
            };
            if let [only] = alike[..]
                && taken.insert(only.id.clone())
            {
                *id = Some(only.id.clone());
            }
        }
    }
}

/// Features by the corner of their extents, which saves comparing all pairs.
struct Places<'a>(HashMap<[i64; 2], Vec<&'a Feature>>);

impl<'a> Places<'a> {
    fn new(features: impl Iterator<Item = &'a Feature>) -> Self {
        let mut places = HashMap::<_, Vec<_>>::new();
        features.for_each(|feature| places.entry(Self::place(feature)).or_default().push(feature));
        Self(places)
    }

    fn place(feature: &Feature) -> [i64; 2] {
        let corner = feature.extent().map_or([0.0; 2], |extent| [extent.west, extent.south]);
        corner.map(|degrees| (degrees * 1e8) as i64)
    }

    /// Rounding may have moved a feature into the next place.
    fn near(&self, feature: &Feature) -> impl Iterator<Item = &'a Feature> {
        let [x, y] = Self::place(feature);
        let around = (x - 1..=x + 1).flat_map(move |x| (y - 1..=y + 1).map(move |y| [x, y]));
        around.filter_map(|place| self.0.get(&place)).flatten().copied()
    }
}

fn changes(old: &Feature, new: &Feature) -> Vec<Change> {
    let mut changes: Vec<_> = property_changes(old, new).collect();
    if !same_geometry(old.geometry(), new.geometry()) {
        changes.push(Change::Geometry { seen: old.geometry.clone(), mine: new.geometry.clone() });
    }
    // Editors drop foreign members and work `bbox` out afresh.
    for (name, mine) in new.members.iter().filter(|(name, _)| *name != "bbox") {
        let seen = old.members.get(name);
        if !same_value(seen, Some(mine)) {
            let (seen, mine) = (seen.cloned(), Some(mine.clone()));
            changes.push(Change::Member { name: name.into(), seen, mine });
        }
    }
    changes
}

fn property_changes<'a>(old: &'a Feature, new: &'a Feature) -> impl Iterator<Item = Change> + 'a {
    let added = new.properties().filter(|(name, _)| old.property(name).is_none());
    old.properties().chain(added).filter_map(|(name, _)| {
        let (seen, mine) = (old.property(name), new.property(name));
        (!same_value(seen, mine)).then(|| Change::Property {
            name: name.into(),
            seen: seen.cloned(),
            mine: mine.cloned(),
        })
    })
}

/// A GIS gives every feature every column, so null and absent are the same.
fn same_value(old: Option<&Json>, new: Option<&Json>) -> bool {
    match (old, new) {
        (Some(old), Some(new)) => old.matches(new, is_rounding),
        (only, None) | (None, only) => only.is_none_or(Json::is_null),
    }
}

/// Whether the number `new` is what becomes of `old` on its way through an `f64`.
fn is_rounding(old: &str, new: &str) -> bool {
    let (Ok(before), Ok(after)) = (old.parse::<f64>(), new.parse::<f64>()) else { return false };
    let digits = |text| Decimal::parse(text).map_or(0, |number| number.significant_digits());
    if !before.is_finite() || digits(new) > 17 {
        return false;
    }
    if before.fract() != 0.0 {
        return before == after
            || (digits(old).max(digits(new)) > 15
                && (before - after).abs() <= ROUNDING * before.abs());
    }
    // Whole numbers are often identifiers. Their last digit counts, unless they came back as floats.
    before == after
        && (new.contains(['.', 'e', 'E']) || old.contains(['.', 'e', 'E']) || digits(old) > 19)
}

/// A GIS also wraps a geometry in its Multi type, and turns rings round.
fn same_geometry(old: Option<&Geometry>, new: Option<&Geometry>) -> bool {
    let (Some(old), Some(new)) = (old, new) else { return old.is_none() && new.is_none() };
    let is_collection = |geometry: &Geometry| matches!(geometry.0, Shape::Collection(_));
    let (before, after) = (old.parts(), new.parts());
    is_collection(old) == is_collection(new)
        && new
            .1
            .iter()
            .all(|(name, mine)| name == "bbox" || same_value(old.1.get(name), Some(mine)))
        && before.len() == after.len()
        && before.into_iter().zip(after).all(|(old, new)| same_part(old, new))
}

fn same_part(old: Part<'_>, new: Part<'_>) -> bool {
    let may_turn = matches!(old, Part::Polygon(_));
    std::mem::discriminant(&old) == std::mem::discriminant(&new)
        && old.paths().count() == new.paths().count()
        && old.paths().zip(new.paths()).all(|(old, new)| {
            old.len() == new.len()
                && (old.iter().zip(new).all(same_position)
                    || (may_turn && old.iter().zip(new.iter().rev()).all(same_position)))
        })
}

fn same_position((old, new): (&Position, &Position)) -> bool {
    let is_close = |(old, new): (&f64, &f64)| {
        (old - new).abs() <= COORDINATE_ROUNDING.max(ROUNDING * old.abs())
    };
    old.len() == new.len() && old.iter().zip(new.iter()).all(is_close)
}
