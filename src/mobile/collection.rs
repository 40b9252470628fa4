//! Reading and writing GeoJSON files.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use serde_json::value::RawValue;

use super::error::brief;
use super::geometry::check_coordinate_system;
use super::json::{Members, Object, Strings, without_place};
use super::{Error, Feature, Geometry, Id, Json, Result};

/// The contents of a GeoJSON file: features with distinct ids, and the file's foreign members.
///
/// `parse` takes a FeatureCollection, a Feature, a geometry, or several of these in a row, and
/// refuses the whole text if one feature is broken. A feature without an id gets one made of the
/// features' checksum and its own place. `Display` writes a FeatureCollection, a feature on each line.
///
/// ```
/// use pagewise::mobile::FeatureCollection;
///
/// let text = r#"{"type": "Feature", "id": 7, "geometry": null, "properties": {"depth": 1.50}}"#;
/// let file: FeatureCollection = text.parse()?;
/// assert_eq!(file.features()[0].id(), &7.into());
/// assert!(file.to_string().contains(r#""depth":1.50"#));
/// # Ok::<(), pagewise::mobile::Error>(())
/// ```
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

    fn read(&mut self, raw: &RawValue, text: &str) -> Result<()> {
        let mut object = Object::parse(raw, "GeoJSON")?;
        let kind =
            object.kind().map_err(|error| Error::invalid(format!("not GeoJSON: {error}")))?;
        if kind != "FeatureCollection" {
            return self.push(raw, kind != "Feature", text);
        }
        check_coordinate_system(&object)?;
        let features: Vec<&RawValue> = (object.take("features"))
            .and_then(|raw| serde_json::from_str(raw.get()).ok())
            .ok_or_else(|| Error::invalid("a FeatureCollection needs an array of \"features\""))?;
        features.into_iter().try_for_each(|raw| self.push(raw, false, text))?;
        // The box describes this file, and not a layer that changes.
        object.take("bbox");
        object.take("type");
        self.members.merge(&object.into_members()?);
        Ok(())
    }

    /// The same features get the same ids however the file is laid out, and others get others.
    fn name_anonymous(&mut self) {
        if !self.anonymous.contains(&true) {
            return;
        }
        let mut sum = crc32fast::Hasher::new();
        self.features.iter().for_each(|feature| sum.update(feature.to_string().as_bytes()));
        let checksum = sum.finalize();
        for (place, feature) in self.features.iter_mut().enumerate() {
            if self.anonymous[place] {
                feature.id = format!("{checksum:08x}-{:07}", place + 1).into();
            }
        }
    }

    fn push(&mut self, raw: &RawValue, is_bare: bool, text: &str) -> Result<()> {
        let number = self.features.len() + 1;
        let mut id = None;
        let feature = if is_bare {
            Geometry::from_raw(raw, 0).map(|geometry| Feature::new("", geometry))
        } else {
            read_feature(raw, &mut id)
        };
        self.features.push(feature.map_err(|cause| {
            let offset = raw.get().as_ptr().addr().saturating_sub(text.as_ptr().addr());
            let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
            let id = id.as_ref().map(|id| format!("id {}, ", brief(id))).unwrap_or_default();
            Error::invalid(format!("feature {number} ({id}line {line}): {cause}"))
        })?);
        self.anonymous.push(id.is_none());
        Ok(())
    }
}

/// Names the feature that the error is in, and quotes the place, since a file may be one long line.
fn syntax_error(text: &str, error: &serde_json::Error) -> Error {
    let lines = text.split_inclusive('\n').take(error.line().saturating_sub(1));
    let offset = (lines.map(str::len).sum::<usize>() + error.column()).saturating_sub(1);
    let (mut depth, mut number) = (0_usize, 0_usize);
    let mut is_in_list = false;
    let mut strings = Strings::default();
    for byte in text.bytes().take(offset).filter(|&byte| !strings.holds(byte.into())) {
        match (byte, depth) {
            (b'[' | b'{', 1) => (is_in_list, number) = (byte == b'[', 0),
            (b'{', 2) => number += 1,
            _ => {}
        }
        depth = match byte {
            b'[' | b'{' => depth + 1,
            b']' | b'}' => depth.saturating_sub(1),
            _ => depth,
        };
    }
    let feature =
        if is_in_list && depth > 2 { format!("feature {number} is ") } else { String::new() };
    let near =
        text.floor_char_boundary(offset.saturating_sub(20))..text.ceil_char_boundary(offset + 20);
    let near = text[near].split_whitespace().collect::<Vec<_>>().join(" ");
    // No column is given, since a caller that reads by lines may have trimmed them.
    let (cause, line) = (without_place(error), error.line());
    Error::invalid(format!("{feature}not valid JSON: {cause} at line {line}, near `{near}`"))
}

/// Sets `id` as soon as it is known, for the sake of the error message.
fn read_feature(raw: &RawValue, id: &mut Option<Id>) -> Result<Feature> {
    let present = |raw: &&RawValue| raw.get() != "null";
    let mut object = Object::parse(raw, "a feature")?;
    *id =
        object.take("id").filter(present).map(|raw| Json::from_raw(raw)?.try_into()).transpose()?;
    let kind = object.kind()?;
    if kind != "Feature" {
        return Err(Error::invalid(format!("its type is {:?}, not \"Feature\"", brief(kind))));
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
        id: id.clone().unwrap_or_else(|| "".into()),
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
        let mut collection = Self::default();
        for raw in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
            let raw = raw.map_err(|error| syntax_error(text, &error))?;
            collection.read(raw, text)?;
        }
        collection.name_anonymous();
        let mut numbers = HashMap::with_capacity(collection.features.len());
        for (feature, number) in collection.features.iter().zip(1_usize..) {
            if let Some(first) = numbers.insert(&feature.id, number) {
                return Err(Error::invalid(format!(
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
