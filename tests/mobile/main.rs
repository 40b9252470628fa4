//! The mobile front-end, through its public API.

mod field;
mod files;
mod format;
mod geojson;
mod layers;
mod leases;
mod schedules;
mod simulation;
#[cfg(feature = "cli")]
mod tool;
mod uploads;
