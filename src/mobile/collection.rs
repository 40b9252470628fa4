//! Reading and writing GeoJSON files.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use serde_json::value::RawValue;

use super::error::brief;
use super::geometry::check_coordinate_system;
use super::json::{Members, Object};
use super::{Error, Feature, Geometry, Id, Json, Result};

/// The contents of a GeoJSON file: features with distinct ids, and the file's foreign members.
///
/// `parse` takes a FeatureCollection, a Feature, a geometry, or several of these in a row, and
/// refuses the whole text if one feature is broken. A feature without an id gets one made of the
/// text's checksum and its own place. `Display` writes a FeatureCollection, a feature on each line.
#[derive(Clone, Debug, Default)]
pub struct FeatureCollection {
    pub(super) features: Vec<Feature>,
    /// For each feature that was parsed, whether its id was made up.
    pub(super) anonymous: Vec<bool>,
    pub(super) members: Members,
}

impl FeatureCollection {
    /// The features, in the order of the file, or of their ids if they come from a layer.
    pub fn features(&self) -> &[Feature] {
        &self.features
    }

    fn read(&mut self, raw: &RawValue, text: &str, checksum: u32) -> Result<()> {
        let mut object = Object::parse(raw, "GeoJSON")?;
        let kind =
            object.kind().map_err(|error| Error::Invalid(format!("not GeoJSON: {error}")))?;
        if kind != "FeatureCollection" {
            return self.push(raw, kind != "Feature", text, checksum);
        }
        check_coordinate_system(&object)?;
        let features: Vec<&RawValue> = (object.take("features"))
            .and_then(|raw| serde_json::from_str(raw.get()).ok())
            .ok_or_else(|| Error::invalid("a FeatureCollection needs an array of \"features\""))?;
        features.into_iter().try_for_each(|raw| self.push(raw, false, text, checksum))?;
        // The box describes this file, and not a layer that changes.
        object.take("bbox");
        object.take("type");
        self.members = object.into_members()?;
        Ok(())
    }

    fn push(&mut self, raw: &RawValue, is_bare: bool, text: &str, checksum: u32) -> Result<()> {
        let number = self.features.len() + 1;
        let spare = || Id::from(format!("{checksum:08x}-{number:07}"));
        let mut id = None;
        let feature = if is_bare {
            Geometry::from_raw(raw, 0).map(|geometry| Feature::new(spare(), geometry))
        } else {
            read_feature(raw, &mut id, spare)
        };
        self.features.push(feature.map_err(|cause| {
            let offset = raw.get().as_ptr().addr().saturating_sub(text.as_ptr().addr());
            let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
            let id = id.as_ref().map(|id| format!("id {}, ", brief(id))).unwrap_or_default();
            Error::Invalid(format!("feature {number} ({id}line {line}): {cause}"))
        })?);
        self.anonymous.push(id.is_none());
        Ok(())
    }
}

/// Sets `id` as soon as it is known, for the sake of the error message.
fn read_feature(raw: &RawValue, id: &mut Option<Id>, spare: impl Fn() -> Id) -> Result<Feature> {
    let present = |raw: &&RawValue| raw.get() != "null";
    let mut object = Object::parse(raw, "a feature")?;
    *id =
        object.take("id").filter(present).map(|raw| Json::from_raw(raw)?.try_into()).transpose()?;
    let kind = object.kind()?;
    if kind != "Feature" {
        return Err(Error::Invalid(format!("its type is {:?}, not \"Feature\"", brief(kind))));
    }
    object.take("type");
    check_coordinate_system(&object)?;
    let geometry = object.take("geometry").ok_or_else(|| {
        Error::invalid("\"geometry\" is missing; for a feature that has none, make it null")
    })?;
    let geometry = Some(geometry).filter(present).map(|raw| Geometry::from_raw(raw, 0));
    let properties = object.take("properties").filter(present);
    let properties = properties.map(|raw| Object::parse(raw, "\"properties\"")?.into_members());
    Ok(Feature {
        id: id.clone().unwrap_or_else(spare),
        geometry: geometry.transpose()?,
        properties: properties.transpose()?,
        members: object.into_members()?,
    })
}

impl FromStr for FeatureCollection {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}');
        if text.trim().is_empty() {
            return Err(Error::invalid("the file is empty"));
        }
        let checksum =
            text.lines().map(str::trim).fold(crc32fast::Hasher::new(), |mut sum, line| {
                sum.update(line.as_bytes());
                sum
            });
        let checksum = checksum.finalize();
        let mut collection = Self::default();
        for raw in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
            let raw = raw.map_err(|error| Error::Invalid(format!("not valid JSON: {error}")))?;
            collection.read(raw, text, checksum)?;
        }
        let mut numbers = HashMap::with_capacity(collection.features.len());
        for (feature, number) in collection.features.iter().zip(1_usize..) {
            if let Some(first) = numbers.insert(&feature.id, number) {
                return Err(Error::Invalid(format!(
                    "feature {number} has the duplicate id {}, which feature {first} has too",
                    brief(&feature.id)
                )));
            }
        }
        Ok(collection)
    }
}

impl fmt::Display for FeatureCollection {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(r#"{"type":"FeatureCollection""#)?;
        self.members.write(formatter, true)?;
        formatter.write_str(r#","features":["#)?;
        for (place, feature) in self.features.iter().enumerate() {
            write!(formatter, "{}\n{feature}", if place > 0 { "," } else { "" })?;
        }
        formatter.write_str("\n]}")
    }
}
