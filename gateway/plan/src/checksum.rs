//! The Internet checksum (RFC 1071). Words are added as they lie in memory, since the sum comes out
//! in the same byte order as its terms.

/// Reduces a sum to 16 bits.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    // Adding a number to itself, rotated by half, leaves the sum of its halves and their carry in
    // the upper one.
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The sum of a few words.
#[inline(always)]
pub fn of_words<const N: usize>(words: [u32; N]) -> u64 {
    let mut sum = 0;
    for word in words {
        sum += u64::from(word);
    }
    sum
}

/// The sum of any bytes.
pub fn of_bytes(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    fold(words.iter().chain([&last]).map(|&word| u64::from(u32::from_ne_bytes(word))).sum())
}

/// The part of a UDP pseudo-header that is not addresses.
#[inline(always)]
pub fn of_protocol_and_length(udp_len: u16) -> u64 {
    u64::from(u16::from(crate::parse::UDP).to_be()) + u64::from(udp_len.to_be())
}
