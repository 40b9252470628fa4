//! Drops a whole tree in one commit.

use super::frame::Kind;
use super::node::Node;
use super::reclaim::Retired;
use super::{Batch, Tree};
use crate::Timestamp;

impl Batch<'_> {
    /// Drops `tree`, if `decide` draws a timestamp and succeeds. The caller sees to it that a tree is
    /// dropped only once.
    pub(crate) fn drop_tree<T, E>(
        &mut self,
        tree: &Tree,
        decide: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let structure = tree.structure.lock();
        // Readers and committers that come later wait at the root.
        self.latch(tree.root);
        let decided = decide(self);
        let committed = self.drawn.filter(|_| decided.is_ok());
        committed.inspect(|&committed| tree.set_dropped(committed));
        self.release();
        drop(structure);
        committed.inspect(|&committed| self.retire_tree(tree, committed));
        decided
    }

    /// Gives up the batch's timestamp if it has one, and drops a tree that no log or catalog knows.
    pub(crate) fn discard_tree(&mut self, tree: &Tree) {
        self.release();
        let Ok(_) = self.drop_tree(tree, |batch| Ok::<_, std::convert::Infallible>(batch.draw()));
    }

    fn retire_tree(&mut self, tree: &Tree, committed: Timestamp) {
        // The tree's shape is now final. Earlier commits may still be installing in its leaves,
        // and later ones will fail; each is waited for at the latch.
        let mut pending = vec![tree.root];
        let mut retired = Vec::new();
        while let Some(id) = pending.pop() {
            self.latch(id);
            let frame =
                self.store.directory.page(id).end(committed).expect("a live page has a frame");
            self.release();
            // SAFETY: until it is handed to the reclaimer, the frame cannot be freed.
            unsafe {
                if frame.kind() == Kind::Node {
                    pending.extend(Node::new(frame).children().map(|child| child.page));
                }
                retired.push(Retired::new(id, frame, committed));
            }
        }
        self.store.reclaimer.retire(retired, 0);
        self.left_chores = true;
    }
}
