//! Works out the edits in a file, and tells them from what editors do to a file by themselves.

use std::collections::BTreeMap;

use super::geometry::{Part, Shape};
use super::number::Decimal;
use super::operation::{Change, Step};
use super::position::Position;
use super::{Feature, FeatureCollection, Geometry, Id, Json, Result, identify};

/// Writing 15 significant digits moves a number by up to half of this, relatively.
const ROUNDING: f64 = 1e-14;
/// In degrees: about a ten-thousandth of a millimetre.
const COORDINATE_ROUNDING: f64 = 1e-12;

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
    let ids = identify::ids(old, &mut new, &file.anonymous)?;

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

pub(super) fn changes(old: &Feature, new: &Feature) -> Vec<Change> {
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

pub(super) fn property_changes<'a>(
    old: &'a Feature,
    new: &'a Feature,
) -> impl Iterator<Item = Change> + 'a {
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
pub(super) fn same_geometry(old: Option<&Geometry>, new: Option<&Geometry>) -> bool {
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
