//! DES as Unix's `crypt` has it, where a salt swaps bits of each round's expansion. Libraries have only the plain one.
//! The tables are those of FIPS 46-3, which counts bits from 1 at the left.

#[rustfmt::skip]
const KEY_CHOICE: [u8; 56] = [
    57, 49, 41, 33, 25, 17, 9, 1, 58, 50, 42, 34, 26, 18, 10, 2, 59, 51, 43, 35, 27, 19, 11, 3, 60, 52, 44, 36,
    63, 55, 47, 39, 31, 23, 15, 7, 62, 54, 46, 38, 30, 22, 14, 6, 61, 53, 45, 37, 29, 21, 13, 5, 28, 20, 12, 4,
];
#[rustfmt::skip]
const ROUND_KEY_CHOICE: [u8; 48] = [
    14, 17, 11, 24, 1, 5, 3, 28, 15, 6, 21, 10, 23, 19, 12, 4, 26, 8, 16, 7, 27, 20, 13, 2,
    41, 52, 31, 37, 47, 55, 30, 40, 51, 45, 33, 48, 44, 49, 39, 56, 34, 53, 46, 42, 50, 36, 29, 32,
];
#[rustfmt::skip]
const ROUND_PERMUTATION: [u8; 32] = [
    16, 7, 20, 21, 29, 12, 28, 17, 1, 15, 23, 26, 5, 18, 31, 10,
    2, 8, 24, 14, 32, 27, 3, 9, 19, 13, 30, 6, 22, 11, 4, 25,
];
/// The rows of each S-box, with a hexadecimal digit for each column.
const S_BOXES: [[u64; 4]; 8] = [
    [0xE4D12FB83A6C5907, 0x0F74E2D1A6CB9538, 0x41E8D62BFC973A50, 0xFC8249175B3EA06D],
    [0xF18E6B34972DC05A, 0x3D47F28EC01A69B5, 0x0E7BA4D158C6932F, 0xD8A13F42B67C05E9],
    [0xA09E63F51DC7B428, 0xD709346A285ECBF1, 0xD6498F30B12C5AE7, 0x1AD069874FE3B52C],
    [0x7DE3069A1285BC4F, 0xD8B56F03472C1AE9, 0xA690CB7DF13E5284, 0x3F06A1D8945BC72E],
    [0x2C417AB6853FD0E9, 0xEB2C47D150FA3986, 0x421BAD78F9C5630E, 0xB8C71E2D6F09A453],
    [0xC1AF92680D34E75B, 0xAF427C9561DE0B38, 0x9EF528C3704A1DB6, 0x432C95FABE17608D],
    [0x4B2EF08D3C975A61, 0xD0B7491AE35C2F86, 0x14BDC37EAF680592, 0x6BD814A7950FE23C],
    [0xD2846FB1A93E50C7, 0x1FD8A374C56B0E92, 0x7B419CE206ADF358, 0x21E74A8DFC90356B],
];

/// Picks bits out of a number that is `width` bits wide.
fn choose(bits: u64, width: u8, positions: impl IntoIterator<Item = u8>) -> u64 {
    positions.into_iter().fold(0, |chosen, position| chosen << 1 | bits >> (width - position) & 1)
}

/// The initial permutation reads the block's bytes backwards, once for each bit of a byte.
fn initial_permutation() -> impl Iterator<Item = u8> {
    [2, 4, 6, 8, 1, 3, 5, 7].into_iter().flat_map(|bit| (0..8).rev().map(move |byte| byte * 8 + bit))
}

pub(super) struct Des([u64; 16]);

impl Des {
    pub fn new(key: u64) -> Des {
        let mut halves = choose(key, 64, KEY_CHOICE);
        Des(std::array::from_fn(|round| {
            const TOPS: u64 = 1 << 55 | 1 << 27;
            for _ in 0..if matches!(round, 0 | 1 | 8 | 15) { 1 } else { 2 } {
                halves = (halves & !TOPS) << 1 | (halves & TOPS) >> 27;
            }
            choose(halves, 56, ROUND_KEY_CHOICE)
        }))
    }

    /// The lowest bit of the 24 in `salt` swaps the first bits of the expansion's halves.
    pub fn encrypt(&self, block: u64, salt: u32) -> u64 {
        let (block, swaps) = (choose(block, 64, initial_permutation()), u64::from(salt.reverse_bits() >> 8));
        let (mut left, mut right) = ((block >> 32) as u32, block as u32);
        for key in self.0 {
            let expanded =
                (0..8).fold(0, |bits, group| bits << 6 | u64::from(right.rotate_left(4 * group + 5) & 63));
            let swapped = (expanded >> 24 ^ expanded) & swaps;
            let input = expanded ^ swapped << 24 ^ swapped ^ key;
            let substituted = S_BOXES.iter().zip((0..8).rev()).fold(0, |bits, (rows, place)| {
                let six = input >> (6 * place) & 63;
                bits << 4 | rows[(six >> 4 & 2 | six & 1) as usize] >> (60 - 4 * (six >> 1 & 15)) & 15
            });
            (left, right) = (right, left ^ choose(substituted, 32, ROUND_PERMUTATION) as u32);
        }
        let joined = u64::from(right) << 32 | u64::from(left);
        let places = initial_permutation().zip((0..64).rev());
        places.fold(0, |block, (position, from)| block | (joined >> from & 1) << (64 - position))
    }
}
