//! Numbers in as few bytes as they need: seven bits to a byte, low bits first.

#[inline]
pub fn put(output: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        output.push(number as u8 | 0x80);
        number >>= 7;
    }
    output.push(number as u8);
}

/// `None` if the number is cut short, or does not end.
#[inline]
pub fn take(input: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    while let [byte, rest @ ..] = *input
        && shift < u64::BITS
    {
        *input = rest;
        number |= u64::from(byte & 0x7f) << shift;
        if *byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
    None
}
