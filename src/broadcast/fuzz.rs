//! Feeds arbitrary bytes to both ends' decoders, and to the state machines behind them.

use super::air::{Header, Kind, Position};
use super::attempt::Progress;
use super::judge::Judge;
use super::span::{Channel, Span};
use super::station::Station;
use super::tuner::Tuner;
use super::uplink::Request;
use super::{ClientOptions, Protocol, Result, ServerOptions};
use crate::Database;

const CACHE_BYTES: usize = 4096;

/// `input` is a series of pieces, each with a byte that says what it is and a byte for its length.
pub fn fuzz(input: &[u8]) {
    run(input).expect("the database is in memory, with no limit");
}

fn run(mut input: &[u8]) -> Result<()> {
    let database = Database::in_memory();
    let table = database.table::<u8, u8>("t")?;
    database.write(|tx| (0..4).try_for_each(|key| tx.insert(&table, 2 * key, key)))?;
    let options = ServerOptions::new().writable_table(&table).max_verdicts(2);
    let (judge, mut station) =
        (Judge::new(&database, &options, 1)?, Station::new(&database, &options, 1)?);
    let mut tuner = Tuner::new(&ClientOptions::new().cache_bytes(CACHE_BYTES), 0);
    let mut position = Position { run: 1, interval: 1, newest: 1 << 20 };
    let mut attempts = Vec::new();
    for _ in 0..2 {
        station.step(1, |datagram| _ = tuner.receive(datagram, 0))?;
    }
    while let Some((&[what, length], rest)) = input.split_first_chunk() {
        let piece;
        (piece, input) = rest.split_at(rest.len().min(length.into()));
        match what % 8 {
            0 => _ = tuner.receive(piece, 0),
            // A sound header, so that the fuzzer gets past it.
            kind @ 1..=3 => {
                position.interval += u64::from(what >> 6);
                let kind = [Kind::Page, Kind::Control, Kind::Catalog][usize::from(kind - 1)];
                let mut datagram = Vec::new();
                Header { kind, position, clock: 1, message: 0, fragments: 1 }
                    .encode(0, &mut datagram);
                tuner.receive(&[&datagram, piece].concat(), 0);
            }
            4 => _ = Request::decode(piece).map(|request| judge.rule(&request, 100, None)),
            5 => _ = station.step(1, |datagram| _ = tuner.receive(datagram, 0))?,
            6 => attempts
                .extend(tuner.begin([Protocol::BccTi, Protocol::Tcc][usize::from(what >> 7)])),
            _ => {
                let Some(&id) = attempts.last() else { continue };
                if tuner.attempt(id).progress() == Progress::Ready {
                    let (start, end) = piece.split_at(piece.len() / 2);
                    let span = Span::new(&Channel(0).key(start), &Channel(0).key(end));
                    tuner.read(id, [span.clone()], 0);
                    assert!(tuner.attempt(id).range(&span).iter().all(|row| span.contains(&row.0)));
                }
            }
        }
        assert!(tuner.cache_bytes() <= CACHE_BYTES);
    }
    database.snapshot().range(&table, ..).try_for_each(|row| row.map(drop))?;
    Ok(())
}
