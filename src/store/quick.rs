//! The commonest look-up in as few instructions as AVX2 allows.
//!
//! A look-up spends most of its time on two cache misses. If all of it fits in the processor's
//! window twice over, the next look-up's misses start during this one's, which nearly doubles the
//! rate. So this path handles only keys of 8 to 16 bytes on pages that nobody is committing to, and
//! makes no call but to hand anything else over to the general path, from the page it has reached.

use std::arch::x86_64::{
    __m256i, _mm256_cmpeq_epi8, _mm256_cmpgt_epi32, _mm256_loadu_si256, _mm256_movemask_epi8,
    _mm256_packs_epi32, _mm256_set1_epi8, _mm256_set1_epi32,
};

use super::bytes::{Head, SearchKey, Tag};
use super::leaf::Leaf;
use super::node::Node;
use super::reader::{Found, Spot};
use super::{Reader, Refusal, Tree};
use crate::sync::AtomicU64;

/// Whether the processor has what [`get`] needs.
pub(super) fn is_supported() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("popcnt")
}

/// [`Head::rank_in`].
#[inline]
#[target_feature(enable = "avx2,popcnt")]
fn rank(head: Head, block: &[Head; 16]) -> usize {
    // SAFETY: the block is two vectors long.
    let half = |at| unsafe { _mm256_loadu_si256(block.as_ptr().cast::<__m256i>().add(at)) };
    let below = |at| _mm256_cmpgt_epi32(_mm256_set1_epi32(head.bits()), half(at));
    (_mm256_movemask_epi8(_mm256_packs_epi32(below(0), below(1))).count_ones() / 2) as usize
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

/// [`Reader::get`].
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
pub(super) fn get<'s>(reader: Reader<'s>, tree: &Tree, key: &[u8]) -> Result<Found<'s>, Refusal> {
    let (directory, time) = (&reader.store.directory, reader.time);
    // The drop is looked at last, by when the root's id cannot have been reused unnoticed.
    let root = directory.page(tree.root).quiet_frame_at(time).filter(|_| tree.dropped() > time);
    let (Some(root), 8..=16) = (root, key.len()) else {
        return reader.get_slowly(tree, key);
    };
    // SAFETY: a root is a node, and the frame is the one for the pinned time.
    let mut node = unsafe { Node::new(root) };
    let search = SearchKey::new(key);
    let (page, frame) = loop {
        let Some(index) = node.route_untied(search, |head, block| rank(head, block)) else {
            return reader.get_below(node, key);
        };
        let is_parent = node.level() == 1;
        if is_parent {
            node.prefetch_leaf(index, false);
        }
        let Some(frame) = directory.page(node.page(index)).quiet_frame_at(time) else {
            return reader.get_below(node, key);
        };
        if is_parent {
            break (node.page(index), frame);
        }
        // SAFETY: the level says that it is a node, and the frame is the one for the pinned time.
        node = unsafe { Node::new(frame) };
    };
    // SAFETY: the level says that it is a leaf, and the frame is the one for the pinned time.
    let leaf = unsafe { Leaf::new(frame) };
    let tag = Tag::of(key);
    match leaf
        .first_tagged(|words| matching_tags(words, tag))
        .and_then(|(slot, record)| Some((slot, record.value_if_plain(key, time)?)))
    {
        Some((slot, value)) => {
            Ok(Found { value: Some(value), spot: Spot { page, slot: slot.0 }, frame })
        }
        // SAFETY: it is the frame that was just found for the page.
        None => unsafe { reader.get_in(page, frame, key) },
    }
}
