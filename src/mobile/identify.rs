//! Tells which feature of a checkout each feature of a file is, whatever an editor did to the ids.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::compare::{changes, property_changes, same_geometry};
use super::error::brief;
use super::{Error, Feature, Id, Json, Result};

/// Where a GIS puts ids, or row numbers of its own.
const ID_COLUMNS: [&str; 2] = ["id", "fid"];

/// The id of each feature of `new`, or `None` if it needs a fresh one. It takes id columns out.
pub(super) fn ids(
    old: &[Feature],
    new: &mut [Feature],
    anonymous: &[bool],
) -> Result<Vec<Option<Id>>> {
    let mut ids: Vec<Option<Id>> = (new.iter().enumerate())
        .map(|(place, new)| (anonymous.get(place) != Some(&true)).then(|| new.id.clone()))
        .collect();
    let names: Vec<_> = new.iter().map(typed_name).collect();
    take_id_columns(old, new, &mut ids);
    recognize(old, new, &mut ids);
    // The name would otherwise be lost with its column.
    let known: HashSet<&Id> = old.iter().map(|old| &old.id).collect();
    for ((id, name), new) in ids.iter_mut().zip(names).zip(new) {
        if id.is_none() && new.property("id").is_none() {
            *id = name.filter(|name| !known.contains(name));
        }
    }
    let mut taken = HashSet::new();
    if let Some(id) = ids.iter().flatten().find(|id| !taken.insert(*id)) {
        return Err(Error::invalid(format!(
            "two features have the id {}; clear the id of the one that is a copy",
            brief(id)
        )));
    }
    Ok(ids)
}

/// An `id` property that someone typed, since it is text and not a row number.
fn typed_name(feature: &Feature) -> Option<Id> {
    let value = feature.property("id")?;
    let text = value.to::<String>().ok()?;
    (!text.is_empty() && text.parse::<i128>().is_err()).then(|| value.clone().try_into().ok())?
}

/// Takes out an `id` or `fid` property that the checkout did not have, and uses it as the id of the
/// features that have none, unless it is only a row number.
fn take_id_columns(old: &[Feature], new: &mut [Feature], ids: &mut [Option<Id>]) {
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
        let mut left = HashMap::<_, Vec<_>>::new();
        for old in old.iter().filter(|old| !by_geometry && !taken.contains(&old.id)) {
            left.entry(outline(old)).or_default().push(old);
        }
        for (new, id) in new.iter().zip(&mut *ids).filter(|(_, id)| id.is_none()) {
            let alike: Vec<&Feature> = if by_geometry {
                places
                    .near(new)
                    .filter(|old| same_geometry(old.geometry(), new.geometry()))
                    .collect()
            } else {
                let is_alike = |old: &&Feature| property_changes(old, new).next().is_none();
                left.get(&outline(new))
                    .into_iter()
                    .flatten()
                    .copied()
                    .filter(is_alike)
                    .take(2)
                    .collect()
            };
            if let [only] = alike[..]
                && taken.insert(only.id.clone())
            {
                *id = Some(only.id.clone());
            }
        }
    }
}

/// The properties, too coarsely for respelling or rounding to show, which saves comparing all pairs.
fn outline(feature: &Feature) -> BTreeMap<&str, String> {
    let coarse = |value: &Json| match value.text().parse::<f64>() {
        // The sum turns -0 into 0.
        Ok(number) => (number as f32 + 0.0).to_string(),
        Err(_) => value.to().unwrap_or_default(),
    };
    let present = feature.properties().filter(|(_, value)| !value.is_null());
    present.map(|(name, value)| (name, coarse(value))).collect()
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
