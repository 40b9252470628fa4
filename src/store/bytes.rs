//! Small, hot operations on keys and cache lines.

use std::cmp::Ordering;

use crate::sync::AtomicU64;

pub(super) const CACHE_LINE: usize = 64;

/// The longest shared prefix that a page skips when it takes key heads.
pub(super) const MAX_PREFIX: usize = 96;

/// One byte of a key's hash. Unlike a key head, it tells keys apart wherever they differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag(pub(crate) u8);

impl Tag {
    #[inline(always)]
    pub(crate) fn of(key: &[u8]) -> Self {
        // No secret is needed: colliding keys cost at most a pass over one page.
        const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
        let mix = |hash: u64, word: u64| (hash.rotate_left(29) ^ word).wrapping_mul(SPREAD);
        let hash = match key.last_chunk() {
            Some(last) if key.len() <= 16 => {
                let first = SearchKey::new(key).word;
                mix(first, u64::from_be_bytes(*last))
            }
            Some(last) => {
                let (words, _) = key[..key.len() - 1].as_chunks();
                let words = words.iter().map(|&word| u64::from_be_bytes(word));
                mix(words.fold(0, mix), u64::from_be_bytes(*last))
            }
            None => mix(0, key.iter().fold(1, |word, &byte| word << 8 | u64::from(byte))),
        };
        Self((hash >> 56) as u8)
    }
}

/// Four bytes of a key, after a page's shared prefix. A smaller head means a smaller key; equal
/// heads say nothing. It is signed because baseline x86-64 has only signed vector comparisons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub(super) struct Head(i32);

impl Head {
    pub(super) const MIN: Self = Self(i32::MIN);
    pub(super) const MAX: Self = Self(i32::MAX);

    #[cfg(all(target_arch = "x86_64", not(miri)))]
    #[inline(always)]
    pub(super) fn bits(self) -> i32 {
        self.0
    }

    /// The next head up, of one that is not the highest.
    #[inline(always)]
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// The four bytes that follow the head of `rest`.
    #[inline(always)]
    pub(super) fn after_head(rest: &[u8]) -> Self {
        Self::after_prefix(rest.get(size_of::<Self>()..).unwrap_or_default())
    }

    /// The head of any key. Keys without the prefix get the lowest or the highest head.
    #[inline]
    pub(super) fn of(key: &[u8], prefix: &[u8]) -> Self {
        let (start, rest) = key.split_at(prefix.len().min(key.len()));
        match compare(start, prefix) {
            Ordering::Less => Self::MIN,
            Ordering::Equal => Self::after_prefix(rest),
            Ordering::Greater => Self::MAX,
        }
    }

    /// The head of a key that is known to continue with `rest` after the prefix.
    #[inline]
    pub(super) fn after_prefix(rest: &[u8]) -> Self {
        if let Some(&bytes) = rest.first_chunk() {
            return Self(i32::from_be_bytes(bytes) ^ i32::MIN);
        }
        let bytes = match *rest {
            [a, b, c, ..] => [a, b, c, 0],
            [a, b] => [a, b, 0, 0],
            [a] => [a, 0, 0, 0],
            [] => [0; 4],
        };
        Self(i32::from_be_bytes(bytes) ^ i32::MIN)
    }

    /// How many heads of a sorted block are below this one, with no branch to mispredict.
    #[inline(always)]
    pub(super) fn rank_in(self, block: &[Head; 16]) -> usize {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE2 is part of x86-64, and the block is four vectors long.
        unsafe {
            use std::arch::x86_64::*;
            let head = _mm_set1_epi32(self.0);
            let below = |at| {
                _mm_cmpgt_epi32(head, _mm_loadu_si128(block.as_ptr().cast::<__m128i>().add(at)))
            };
            let packed = _mm_packs_epi16(
                _mm_packs_epi32(below(0), below(1)),
                _mm_packs_epi32(below(2), below(3)),
            );
            ((_mm_movemask_epi8(packed) as u32 & 0xffff) + 1).trailing_zeros() as usize
        }
        #[cfg(not(target_arch = "x86_64"))]
        {
            block.iter().map(|&other| u32::from(other < self)).sum::<u32>() as usize
        }
    }
}

/// A key on its way down a tree, with its first eight bytes ready for arithmetic.
#[derive(Clone, Copy)]
pub(super) struct SearchKey<'a> {
    pub(super) bytes: &'a [u8],
    /// Big-endian, and padded with zeros.
    pub(super) word: u64,
}

impl<'a> SearchKey<'a> {
    #[inline(always)]
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        let word = match bytes.first_chunk() {
            Some(first) => u64::from_be_bytes(*first),
            None => {
                bytes.iter().zip((0..8).rev()).map(|(&byte, at)| u64::from(byte) << (8 * at)).sum()
            }
        };
        Self { bytes, word }
    }

    /// The same as [`Head::of`], if the prefix and the head both lie in the first word.
    #[inline(always)]
    pub(super) fn head_after_short_prefix(
        self,
        prefix_word: u64,
        prefix_length: u8,
    ) -> Option<Head> {
        let spare_bytes = 4_u8.checked_sub(prefix_length)?;
        let head = self.word.saturating_sub(prefix_word) >> (8 * spare_bytes);
        Some(Head(head.min(u32::MAX.into()) as i32 ^ i32::MIN))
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

/// Bytewise equality, without a call. It starts at the end, where a page's keys differ.
#[inline(always)]
pub(crate) fn equal(left: &[u8], right: &[u8]) -> bool {
    if left.len() != right.len() {
        return false;
    }
    let Some(mut at) = left.len().checked_sub(8) else {
        return match (left.first_chunk::<4>(), left.last_chunk::<4>()) {
            (None, None) => left.iter().zip(right).all(|(a, b)| a == b),
            (first, last) => first == right.first_chunk() && last == right.last_chunk(),
        };
    };
    // SAFETY: eight bytes of both follow `at`, which only falls.
    let word =
        |key: &[u8], at: usize| unsafe { key.as_ptr().add(at).cast::<u64>().read_unaligned() };
    while word(left, at) == word(right, at) {
        if at == 0 {
            return true;
        }
        at = at.saturating_sub(8);
    }
    false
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

/// Like [`prefetch`], for many lines at once. It fills only the outer caches, which can wait for
/// more of them.
#[inline(always)]
pub(super) fn stream(address: *const u8, lines: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..lines {
        let address = address.wrapping_add(line * CACHE_LINE);
        // SAFETY: as in `prefetch`.
        unsafe { std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T2) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address, lines);
}

/// Starts to take a cache line from the other cores. The address need not be valid.
#[inline(always)]
pub(super) fn prefetch_for_writing(address: *const u8) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: a prefetch neither faults nor changes memory, and where the processor is too old to
    // have this one it does nothing.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(all(target_arch = "x86_64", not(miri))))]
    prefetch(address, 1);
}

/// One bit for each of 64 tags, in memory order, that equals `tag`.
#[inline(always)]
pub(super) fn matching_tags(words: &[AtomicU64; 8], tag: Tag) -> u64 {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: SSE2 is part of x86-64, and the words are four vectors long. Rust has no atomic
    // vector load, hence the assembly; only whole bytes matter, and those cannot tear.
    unsafe {
        use std::arch::x86_64::{__m128i, _mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set1_epi8};
        let (a, b, c, d): (__m128i, __m128i, __m128i, __m128i);
        std::arch::asm!(
            "movdqu {a}, [{words}]",
            "movdqu {b}, [{words} + 16]",
            "movdqu {c}, [{words} + 32]",
            "movdqu {d}, [{words} + 48]",
            words = in(reg) words.as_ptr(),
            a = out(xmm_reg) a,
            b = out(xmm_reg) b,
            c = out(xmm_reg) c,
            d = out(xmm_reg) d,
            options(nostack, readonly, preserves_flags),
        );
        let wanted = _mm_set1_epi8(tag.0 as i8);
        let bits = |tags| u64::from(_mm_movemask_epi8(_mm_cmpeq_epi8(tags, wanted)) as u32);
        bits(a) | bits(b) << 16 | bits(c) << 32 | bits(d) << 48
    }
    #[cfg(not(all(target_arch = "x86_64", not(miri))))]
    {
        let word = |at: usize| u64::from_le(words[at].load(crate::sync::Ordering::Relaxed));
        (0..words.len()).map(|at| matching_tags_in_word(word(at), tag) << (8 * at)).sum()
    }
}

#[cfg(any(test, miri, not(target_arch = "x86_64")))]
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
            let short = &prefix[prefix.len().saturating_sub(3)..];
            let head = SearchKey::new(&left)
                .head_after_short_prefix(SearchKey::new(short).word, short.len() as u8);
            assert_eq!(head, Some(Head::of(&left, short)));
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
            let (tags, tag): ([u8; 64], _) = (std::array::from_fn(|_| byte()), Tag(byte()));
            let expected: u64 = (0..64).map(|at| u64::from(tags[at] == tag.0) << at).sum();
            let words: [[u8; 8]; 8] = tags.as_chunks().0.try_into().unwrap();
            assert_eq!(
                matching_tags(&words.map(u64::from_ne_bytes).map(AtomicU64::new), tag),
                expected
            );
            assert_eq!(matching_tags_in_word(u64::from_le_bytes(words[0]), tag), expected & 0xff);
        }
    }
}
