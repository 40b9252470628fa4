//! The entry point of the fuzz target, since the decoders are private.

use std::time::Duration;

use super::layer::FeatureView;
use super::ledger::Record;
use super::ledger::Seal;
use super::master::Master;
use super::operation::Tentative;
use super::protocol::{Reply, Request, Ticket, Wanted};
use super::{FeatureCollection, Layer, Operations, Region, Result, compare, draw_svg, stored};
use crate::Database;

/// Feeds `bytes` to every decoder, and whatever decodes to a server.
///
/// # Panics
///
/// If a file does not survive import and export, or a valid upload fails.
pub fn fuzz(bytes: &[u8]) {
    let _ = stored::decode::<Reply>(bytes);
    let _ = stored::decode::<Record>(bytes);
    let _ = FeatureView::new(bytes).and_then(|view| view.decode());
    if let Ok(file) = String::from_utf8_lossy(bytes).parse() {
        round_trip(&file).expect("a file that parses can be imported and exported");
    }
    let (request, edit) = (stored::decode(bytes).ok(), stored::decode(bytes).ok());
    if request.is_some() || edit.is_some() {
        serve(request, edit).expect("an edit that decodes is applied or held");
    }
}

fn round_trip(file: &FeatureCollection) -> Result<()> {
    let db = Database::in_memory();
    let layer = Layer::open(&db, "map")?;
    db.try_write(|tx| layer.import(tx, file))?;
    let again: FeatureCollection = layer.export(&db.snapshot(), None)?.to_string().parse()?;
    let mut expected = file.features.clone();
    expected.sort_by(|one, other| one.id.cmp(&other.id));
    assert_eq!(again.features, expected);
    assert!(compare::steps(&expected, &again, || Ok(0.into()))?.is_empty());
    layer.query(&db.snapshot(), Region::new(1.0, 1.0, 2.0, 2.0)?)?;
    draw_svg(&db).map(drop)
}

fn serve(request: Option<Request>, edit: Option<Tentative>) -> Result<()> {
    let db = Database::in_memory();
    Layer::open(&db, "map")?;
    let master = Master::open(&db, Operations::new(), Duration::MAX)?;
    let handle = |request| master.handle(&request, 1, usize::MAX);
    let ticket = Ticket { checkout: 1, secret: [0; 16] };
    handle(Request::Checkout(Wanted {
        device: "alice".into(),
        secret: ticket.secret,
        previous: None,
        layer: "map".into(),
        region: Region::WORLD,
        lease: Duration::MAX,
    }))?;
    if let Some(edit) = edit {
        let seal = Seal::of([Ok(stored::encode(&edit)?.as_slice())].into_iter())?;
        handle(Request::Send { ticket, first: 1, edits: vec![edit] })?;
        handle(Request::Finish(ticket, seal))?;
    }
    let _ = request.map(handle);
    draw_svg(&db).map(drop)
}
