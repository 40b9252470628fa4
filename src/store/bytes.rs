//! Small, hot operations on keys and cache lines.

use std::cmp::Ordering;
use std::hash::{BuildHasher, Hasher};

pub(super) const CACHE_LINE: usize = 64;

/// The longest shared prefix that a page skips when it takes key heads.
pub(super) const MAX_PREFIX: usize = 96;

/// One byte of a key's hash. Unlike a key head, it tells keys apart wherever they differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag(pub(super) u8);

impl Tag {
    #[inline]
    pub(crate) fn of(key: &[u8]) -> Self {
        // A fixed seed will do: colliding keys cost at most a pass over one page.
        let mut hasher = foldhash::quality::FixedState::with_seed(0).build_hasher();
        hasher.write(key);
        Self(hasher.finish() as u8)
    }
}

/// Four bytes of a key, after a page's shared prefix. A smaller head means a smaller key; equal
/// heads say nothing. It is signed because baseline x86-64 has only signed vector comparisons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub(super) struct Head(i32);

impl Head {
    pub(super) const MAX: Self = Self(i32::MAX);

    /// The head of any key. Keys without the prefix get the lowest or the highest head.
    #[inline]
    pub(super) fn of(key: &[u8], prefix: &[u8]) -> Self {
        let (start, rest) = key.split_at(prefix.len().min(key.len()));
        match compare(start, prefix) {
            Ordering::Less => Self(i32::MIN),
            Ordering::Equal => Self::after_prefix(rest),
            Ordering::Greater => Self::MAX,
        }
    }

    /// The head of a key that is known to continue with `rest` after the prefix.
    #[inline]
    pub(super) fn after_prefix(rest: &[u8]) -> Self {
        let bytes = match *rest {
            [a, b, c, d, ..] => [a, b, c, d],
            [a, b, c] => [a, b, c, 0],
            [a, b] => [a, b, 0, 0],
            [a] => [a, 0, 0, 0],
            [] => [0; 4],
        };
        Self(i32::from_be_bytes(bytes) ^ i32::MIN)
    }
}

/// Bytewise order. Most keys differ within a word or two, where `memcmp` costs more to call than
/// the comparison itself.
#[inline]
pub(crate) fn compare(mut left: &[u8], mut right: &[u8]) -> Ordering {
    while let (Some((a, left_rest)), Some((b, right_rest))) =
        (left.split_first_chunk::<8>(), right.split_first_chunk::<8>())
    {
        if a != b {
            return u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b));
        }
        (left, right) = (left_rest, right_rest);
    }
    for (a, b) in left.iter().zip(right) {
        if a != b {
            return a.cmp(b);
        }
    }
    left.len().cmp(&right.len())
}

/// Bytewise equality, without a call for keys of 8 to 16 bytes.
#[inline]
pub(crate) fn equal(left: &[u8], right: &[u8]) -> bool {
    if left.len() != right.len() {
        false
    } else if (8..=16).contains(&left.len()) {
        left.first_chunk::<8>() == right.first_chunk()
            && left.last_chunk::<8>() == right.last_chunk()
    } else {
        left == right
    }
}

fn shared_length(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(a, b)| a == b).count()
}

/// The prefix to skip in a page whose keys run from `first` to `last`. It leaves four bytes of
/// the keys, so that a page which is still filling does not commit to too long a prefix.
pub(super) fn page_prefix<'a>(first: &'a [u8], last: &[u8]) -> &'a [u8] {
    let longest = first.len().max(last.len()).saturating_sub(size_of::<Head>());
    &first[..shared_length(first, last).min(longest).min(MAX_PREFIX)]
}

/// The shortest key above `left` that is not above `right`.
pub(super) fn separator<'a>(left: &[u8], right: &'a [u8]) -> &'a [u8] {
    &right[..=shared_length(left, right)]
}

/// How many of the leading indices in `start..end` satisfy `is_before`.
#[inline]
pub(super) fn partition(
    mut start: usize,
    mut end: usize,
    is_before: impl Fn(usize) -> bool,
) -> usize {
    while start < end {
        let middle = start + (end - start) / 2;
        if is_before(middle) {
            start = middle + 1;
        } else {
            end = middle;
        }
    }
    start
}

/// Starts loading `lines` cache lines. The address need not be valid.
#[inline(always)]
pub(super) fn prefetch(address: *const u8, lines: usize) {
    for line in 0..lines {
        let _address = address.wrapping_add(line * CACHE_LINE);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory.
        unsafe {
            std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T0);
        }
        #[cfg(all(target_arch = "aarch64", not(miri)))]
        // SAFETY: a prefetch neither faults nor changes memory.
        unsafe {
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) _address, options(nostack, readonly, preserves_flags));
        }
    }
}

/// One bit for each of the 16 bytes in two little-endian words that equals `tag`.
#[inline(always)]
pub(super) fn matching_tags(low: u64, high: u64, tag: Tag) -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi8};
        let tags = _mm_set_epi64x(high as i64, low as i64);
        u64::from(_mm_movemask_epi8(_mm_cmpeq_epi8(tags, _mm_set1_epi8(tag.0 as i8))) as u32)
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        matching_tags_in_word(low, tag) | matching_tags_in_word(high, tag) << 8
    }
}

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn matching_tags_in_word(word: u64, tag: Tag) -> u64 {
    const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
    let difference = word ^ u64::from_ne_bytes([tag.0; 8]);
    let zero_bytes = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
    // The multiplication gathers the eight top bits into the highest byte.
    (zero_bytes >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_key(random: &mut fastrand::Rng) -> Vec<u8> {
        let mut key = vec![7; random.usize(..20)];
        key.extend((0..random.usize(..4)).map(|_| [0, 7, 8, 255][random.usize(..4)]));
        key
    }

    #[test]
    fn comparisons_and_heads_follow_bytewise_order() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let [left, right, prefix] = std::array::from_fn(|_| random_key(&mut random));
            assert_eq!(compare(&left, &right), left.cmp(&right));
            assert_eq!(equal(&left, &right), left == right);
            if left < right {
                assert!(Head::of(&left, &prefix) <= Head::of(&right, &prefix));
                let between = separator(&left, &right);
                assert!(left.as_slice() < between && between <= right.as_slice());
            }
        }
    }

    #[test]
    fn both_tag_searches_find_exactly_the_equal_bytes() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..10_000 {
            let mut byte = || [0, 1, 0x7f, 0x80, 0xff][random.usize(..5)];
            let (tags, tag): ([u8; 16], _) = (std::array::from_fn(|_| byte()), Tag(byte()));
            let expected: u64 = (0..16).map(|at| u64::from(tags[at] == tag.0) << at).sum();
            let both = u128::from_le_bytes(tags);
            assert_eq!(matching_tags(both as u64, (both >> 64) as u64, tag), expected);
            assert_eq!(matching_tags_in_word(both as u64, tag), expected & 0xff);
        }
    }
}
