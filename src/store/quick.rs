//! The commonest look-up in as few instructions as AVX2 allows.
//!
//! A look-up spends most of its time waiting for memory. The fewer instructions it has, the more
//! look-ups fit in the processor's window and wait together. So this path only finds rows that are
//! there, on pages that nobody is committing to, and leaves anything else to the general one.
//!
//! It does not even check that the key has the prefix that each node skips. A wrong turn leads to a
//! leaf without the key, and whichever leaf has the key is the right one.

use std::arch::x86_64::{
    __m256i, _mm256_cmpeq_epi8, _mm256_cmpgt_epi32, _mm256_loadu_si256, _mm256_movemask_epi8,
    _mm256_packs_epi32, _mm256_set1_epi8, _mm256_set1_epi32,
};
use std::ptr::NonNull;

use super::Tree;
use super::bytes::{Head, Tag};
use super::frame::Frame;
use super::leaf::{Leaf, Purpose};
use super::node::Node;
use super::reader::Spot;
use crate::Timestamp;
use crate::sync::AtomicU64;

/// Whether the processor has what [`get`] needs.
pub(super) fn is_supported() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("movbe")
        && is_x86_feature_detected!("popcnt")
}

/// [`Head::rank_in`].
#[inline]
#[target_feature(enable = "avx2,popcnt")]
fn rank(head: Head, block: &[Head; 16]) -> usize {
    // SAFETY: the block is two vectors long.
    let half = |at| unsafe { _mm256_loadu_si256(block.as_ptr().cast::<__m256i>().add(at)) };
    let below = |at| _mm256_cmpgt_epi32(_mm256_set1_epi32(head.bits()), half(at));
    let twice = _mm256_movemask_epi8(_mm256_packs_epi32(below(0), below(1))).count_ones() as usize;
    // SAFETY: each head sets both of its bits or neither.
    unsafe { std::hint::assert_unchecked(twice.is_multiple_of(2)) };
    twice / 2
}

/// [`super::bytes::matching_tags`].
#[inline]
#[target_feature(enable = "avx2")]
fn matching_tags(words: &[AtomicU64; 8], tag: Tag) -> u64 {
    let (low, high): (__m256i, __m256i);
    // SAFETY: the words are two vectors long. Only whole bytes matter, and those cannot tear.
    unsafe {
        std::arch::asm!(
            "vmovdqu {low}, [{words}]",
            "vmovdqu {high}, [{words} + 32]",
            words = in(reg) words.as_ptr(),
            low = out(ymm_reg) low,
            high = out(ymm_reg) high,
            options(nostack, readonly, preserves_flags),
        );
    }
    let bits = |tags| {
        u64::from(
            _mm256_movemask_epi8(_mm256_cmpeq_epi8(tags, _mm256_set1_epi8(tag.0 as i8))) as u32
        )
    };
    bits(low) | bits(high) << 32
}

/// The value of `key` at `time`, if it is easy to find. The last call of `note` says where it is.
///
/// # Safety
/// The processor [is supported](is_supported), and `time` is pinned in the tree's store during `'s`.
#[target_feature(enable = "avx2,bmi1,bmi2,movbe,popcnt")]
pub(super) unsafe fn get<'s>(
    tree: &Tree,
    time: Timestamp,
    key: &[u8],
    tag: Tag,
    mut note: impl FnMut(Spot),
) -> Option<&'s [u8]> {
    // SAFETY: a pin keeps the store alive.
    let mut address = unsafe { tree.root.entry() }.quiet_frame_at(time)?;
    // The drop is looked at last, by when the root's id cannot have been reused unnoticed.
    if tree.dropped() <= time {
        return None;
    }
    // SAFETY: each address is that of a page of the tree at the pinned time, which has a frame.
    let frame_at = |address| unsafe { Frame::from_raw(NonNull::new_unchecked(address)) };
    let page = loop {
        // SAFETY: the root and the children of higher levels are nodes.
        let node = unsafe { Node::new(frame_at(address)) };
        let index = node.guess_route(key, |head, block| rank(head, block))?;
        if node.level() == 1 {
            node.prefetch_leaf(index, Purpose::LookUp);
            break node.page(index);
        }
        // SAFETY: as for the root.
        address = unsafe { node.page(index).entry() }.quiet_frame_at(time)?;
    };
    // SAFETY: as for the root.
    let entry = unsafe { page.entry() };
    let frame = frame_at(entry.quiet_frame_at(time)?);
    entry.places.prefetch(frame, tag);
    // SAFETY: the level says that it is a leaf.
    let leaf = unsafe { Leaf::new(frame) };
    leaf.find_tagged(
        |words| matching_tags(words, tag),
        #[inline(always)]
        |slot| {
            note(Spot { page, slot: slot.0 });
            leaf.fetch(slot).value_if_plain(key, time)
        },
    )
}
