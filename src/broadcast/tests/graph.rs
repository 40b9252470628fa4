//! A serialization graph, which knows nothing of stamps, intervals or bounds.

use std::collections::BTreeMap;

/// A transaction: the version of each key that it read, and the keys that it wrote. A version is
/// the timestamp of its writer, or 0.
#[derive(Clone, Debug, Default)]
pub(super) struct Node {
    pub(super) reads: BTreeMap<u8, u64>,
    pub(super) writes: Vec<u8>,
    pub(super) timestamp: u64,
}

pub(super) fn is_serializable<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> bool {
    let nodes: Vec<_> = nodes.into_iter().collect();
    let mut writers = BTreeMap::new();
    for (index, node) in nodes.iter().enumerate() {
        writers.extend(node.writes.iter().map(|&key| ((key, node.timestamp), index)));
    }
    let next_writer =
        |key, version: u64| writers.range((key, version + 1)..=(key, u64::MAX)).next();
    let (mut successors, mut predecessors) = (vec![Vec::new(); nodes.len()], vec![0; nodes.len()]);
    for (index, node) in nodes.iter().enumerate() {
        let reads = node.reads.iter().map(|(&key, &version)| (key, version));
        let own = node.writes.iter().map(|&key| (key, node.timestamp));
        let sources = reads.clone().filter_map(|read| Some((*writers.get(&read)?, index)));
        let overwriters =
            reads.chain(own).filter_map(|it| Some((index, *next_writer(it.0, it.1)?.1)));
        for (from, to) in sources.chain(overwriters).filter(|(from, to)| from != to) {
            successors[from].push(to);
            predecessors[to] += 1;
        }
    }
    let mut free: Vec<_> = (0..nodes.len()).filter(|&index| predecessors[index] == 0).collect();
    while let Some(index) = free.pop() {
        for &next in &successors[index] {
            predecessors[next] -= 1;
            free.extend((predecessors[next] == 0).then_some(next));
        }
    }
    predecessors.iter().all(|&count| count == 0)
}

#[test]
fn it_finds_a_torn_read_and_two_orders() {
    let writer =
        |writes: &[u8], timestamp| Node { writes: writes.into(), timestamp, ..Node::default() };
    let reader = |x, y| Node { reads: [(0, x), (1, y)].into(), ..Node::default() };
    assert!(is_serializable(&[writer(&[0, 1], 1), reader(1, 1), reader(0, 0)]));
    assert!(!is_serializable(&[writer(&[0, 1], 1), reader(0, 1)]));
    assert!(is_serializable(&[writer(&[0], 1), writer(&[1], 2), reader(0, 2)]));
    assert!(!is_serializable(&[writer(&[0], 1), writer(&[1], 2), reader(0, 2), reader(1, 0)]));
}
