//! An adapter that times the commits of another.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::engines::{Body, Engine};
use crate::key::Key;
use crate::latency::Latencies;

/// One thread's handle, and how long its read-write transactions took, retries included.
pub struct Timed<E> {
    engine: E,
    /// The times since loading ended.
    pub latencies: Latencies,
}

impl<E> Timed<E> {
    /// Starts timing `engine`.
    pub fn new(engine: E) -> Result<Self> {
        Ok(Self { engine, latencies: Latencies::new()? })
    }
}

impl<K: Key, E: Engine<K>> Engine<K> for Timed<E> {
    const LOAD_BATCH: usize = E::LOAD_BATCH;

    fn create(ram_disk: &Path) -> Result<Self> {
        Self::new(E::create(ram_disk)?)
    }

    fn connect(&self) -> Result<Self> {
        Self::new(self.engine.connect()?)
    }

    fn read(&mut self, keys: &[K], visit: impl FnMut(&K, &[u8])) -> Result<()> {
        self.engine.read(keys, visit)
    }

    fn scan(
        &mut self,
        start: &K,
        limit: usize,
        visit: impl FnMut(Option<u64>, &[u8]),
    ) -> Result<()> {
        self.engine.scan(start, limit, visit)
    }

    #[inline]
    fn write(&mut self, body: &impl Body<K>) -> Result<bool> {
        let began = Instant::now();
        let verdict = self.engine.write(body)?;
        self.latencies.record(began.elapsed());
        Ok(verdict)
    }

    fn finish_loading(&mut self) -> Result<()> {
        self.latencies = Latencies::new()?;
        self.engine.finish_loading()
    }

    fn settle(&mut self) -> Result<()> {
        self.engine.settle()
    }
}
