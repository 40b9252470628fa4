//! An inner page of the tree. It never changes: a split or a merge below it builds a new frame.

use super::PageId;
use super::bytes::{self, Head, MAX_PREFIX};
use super::frame::{FRAME_BYTES, Frame, HEADER_BYTES, Kind};

const BLOCK: usize = 16;
pub(super) const MAX_CHILDREN: usize = BLOCK * BLOCK;

/// A child page and the lowest key that it may hold. The first child of a node has no such key.
#[derive(Clone, Copy)]
pub(super) struct Child<'a> {
    pub(super) lower_bound: &'a [u8],
    pub(super) page: PageId,
}

/// Ordered so that, after the frame's header, each block of heads fills one cache line.
#[repr(C)]
pub(super) struct Node {
    length: u16,
    /// 1 if the children are leaves.
    level: u8,
    prefix_length: u8,
    /// The prefix that all separators share. Its start lies in the first cache line.
    prefix: [u8; MAX_PREFIX],
    padding: [u8; 60],
    /// The last head of each block.
    summary: [Head; BLOCK],
    /// The heads of the separators, then [`Head::MAX`] to the end.
    heads: [[Head; BLOCK]; BLOCK],
    children: [PageId; MAX_CHILDREN],
    /// Where each child's lower bound ends in `separators`.
    ends: [u32; MAX_CHILDREN],
    separators: Box<[u8]>,
}

const _: () = assert!(HEADER_BYTES + size_of::<Node>() <= FRAME_BYTES);
const _: () =
    assert!((HEADER_BYTES + std::mem::offset_of!(Node, summary)).is_multiple_of(bytes::CACHE_LINE));

/// Compiles to four vector comparisons, with no branch to mispredict.
#[inline(always)]
fn count_below(block: &[Head; BLOCK], head: Head) -> usize {
    block.iter().map(|&other| u32::from(other < head)).sum::<u32>() as usize
}

impl Node {
    #[inline(always)]
    pub(super) fn address(frame: Frame) -> *mut Self {
        frame.as_ptr().wrapping_add(HEADER_BYTES).cast()
    }

    /// # Safety
    /// `frame` has been built as a node, and is not freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn new<'a>(frame: Frame) -> &'a Self {
        // SAFETY: as the caller promises, and a node never changes.
        unsafe { &*Self::address(frame) }
    }

    /// # Safety
    /// The caller has just taken `frame` from the pool.
    pub(super) unsafe fn build(frame: Frame, level: u8, children: &[Child<'_>]) {
        let bounded = &children[1..];
        let prefix = match (bounded.first(), bounded.last()) {
            (Some(first), Some(last)) => bytes::page_prefix(first.lower_bound, last.lower_bound),
            _ => &[],
        };
        let mut separators =
            Vec::with_capacity(bounded.iter().map(|child| child.lower_bound.len()).sum());
        let mut node = Self {
            length: children.len() as u16,
            level,
            prefix_length: prefix.len() as u8,
            prefix: [0; _],
            padding: [0; _],
            summary: [Head::MAX; _],
            heads: [[Head::MAX; _]; _],
            children: [children[0].page; _],
            ends: [0; _],
            separators: Box::default(),
        };
        node.prefix[..prefix.len()].copy_from_slice(prefix);
        for (index, child) in bounded.iter().enumerate() {
            separators.extend_from_slice(child.lower_bound);
            node.heads.as_flattened_mut()[index] =
                Head::after_prefix(&child.lower_bound[prefix.len()..]);
            node.children[index + 1] = child.page;
            node.ends[index + 1] = separators.len() as u32;
        }
        node.summary = node.heads.map(|block| block[BLOCK - 1]);
        node.separators = separators.into();
        // SAFETY: the frame is the caller's alone, and a node fits in it.
        unsafe { Self::address(frame).write(node) };
        frame.set_kind(Kind::Node);
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.length.into()
    }

    #[inline(always)]
    pub(super) fn level(&self) -> u8 {
        self.level
    }

    #[inline(always)]
    pub(super) fn page(&self, index: usize) -> PageId {
        self.children[index]
    }

    /// The lowest key of a child. It is empty for the first, whose bound is this node's own.
    #[inline]
    pub(super) fn lower_bound(&self, index: usize) -> &[u8] {
        &self.separators[self.ends[index.saturating_sub(1)] as usize..self.ends[index] as usize]
    }

    #[inline]
    pub(super) fn child(&self, index: usize) -> Child<'_> {
        Child { lower_bound: self.lower_bound(index), page: self.page(index) }
    }

    pub(super) fn children(&self) -> impl Iterator<Item = Child<'_>> {
        (0..self.len()).map(|index| self.child(index))
    }

    /// The index of the child that covers `key`.
    #[inline(always)]
    pub(super) fn route(&self, key: &[u8]) -> usize {
        let head = Head::of(key, &self.prefix[..self.prefix_length.into()]);
        // The last head is always `MAX`, so neither count reaches 16; `%` only tells the compiler.
        let block = count_below(&self.summary, head) % BLOCK;
        let below = count_below(&self.heads[block], head) % BLOCK;
        let index = block * BLOCK + below;
        if self.heads[block][below] == head { self.break_tie(index, head, key) } else { index }
    }

    fn break_tie(&self, first: usize, head: Head, key: &[u8]) -> usize {
        let heads = &self.heads.as_flattened()[first..self.len() - 1];
        let ties = heads.partition_point(|&other| other == head);
        bytes::partition(first, first + ties, |index| {
            bytes::compare(self.lower_bound(index + 1), key).is_le()
        })
    }
}
