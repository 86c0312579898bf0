//! The plainest spellings of numbers and dates, which most of a load's time goes on. `None` means "try the long way".
//!
//! Up to eight digits are read at once, as the bytes of one integer: a loop over them mispredicts its end.

const ONES: u64 = 0x0101_0101_0101_0101;
const ZEROS: u64 = ONES * b'0' as u64;

const POWERS: [i64; 19] = {
    let (mut powers, mut index) = ([1; 19], 1);
    while index < powers.len() {
        powers[index] = powers[index - 1] * 10;
        index += 1;
    }
    powers
};

/// One to eight bytes, the first lowest, with zeros before them. ASCII digits become their values.
#[inline(always)]
fn padded(text: &[u8]) -> Option<u64> {
    let length = text.len();
    let word = match (text.first_chunk(), text.last_chunk()) {
        _ if !(1..=8).contains(&length) => return None,
        (Some(first), Some(last)) => {
            u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << (8 * (length - 4))
        }
        _ => [0, length / 2, length - 1].iter().fold(0, |word, at| word | u64::from(text[*at]) << (8 * at)),
    };
    Some((word ^ ZEROS) << (8 * (8 - length)))
}

/// The top bit of each byte that is more than 9.
#[inline(always)]
fn non_digits(word: u64) -> u64 {
    (((word & (ONES * 0x7f)) + ONES * (0x7f - 9)) | word) & (ONES * 0x80)
}

/// Each two digits as a number, in the byte of the first.
#[inline(always)]
fn pairs(word: u64) -> u64 {
    (word * 10 + (word >> 8)) & 0x00ff_00ff_00ff_00ff
}

#[inline(always)]
fn value_of(word: u64) -> u64 {
    let pairs = pairs(word);
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    (fours & 0xffff) * 10_000 + (fours >> 32)
}

/// Up to 18 digits with at most one point between them, as their value and the number of those after the point.
#[inline(always)]
fn unsigned(text: &[u8]) -> Option<(u64, usize)> {
    let Some(word) = padded(text) else { return long_unsigned(text) };
    let others = non_digits(word);
    if others == 0 {
        return Some((value_of(word), 0));
    }
    let point = others.trailing_zeros() - 7;
    if others & (others - 1) != 0 || (word >> point) as u8 != b'.' ^ b'0' || point == 56 {
        return None;
    }
    let (before, after) = (word & ((1 << point) - 1), word >> (point + 8) << (point + 8));
    Some((value_of(before << 8 | after), 7 - point as usize / 8))
}

fn long_unsigned(text: &[u8]) -> Option<(u64, usize)> {
    if !(1..=18).contains(&text.len()) {
        return None;
    }
    let (mut digits, mut scale) = (0, 0);
    for (index, byte) in text.iter().enumerate() {
        match byte.wrapping_sub(b'0') {
            digit @ 0..=9 => digits = digits * 10 + u64::from(digit),
            _ if *byte == b'.' && scale == 0 && index + 1 < text.len() => scale = text.len() - index - 1,
            _ => return None,
        }
    }
    Some((digits, scale))
}

#[inline(always)]
pub fn has_leading_zero(text: &[u8]) -> bool {
    matches!(text, [b'0', b'0'..=b'9', ..] | [b'-', b'0', b'0'..=b'9', ..])
}

/// The digits and the scale. What might be a thousands point is left out unless `trusts_point`.
#[inline(always)]
pub fn number(text: &[u8], trusts_point: bool) -> Option<(i64, usize)> {
    let is_negative = text.first() == Some(&b'-');
    let (digits, scale) = unsigned(&text[usize::from(is_negative)..])?;
    let is_doubtful = scale == 3 && !trusts_point && (1000..1_000_000).contains(&digits);
    (!is_doubtful).then_some((if is_negative { -(digits as i64) } else { digits as i64 }, scale))
}

#[inline(always)]
pub fn integer(text: &[u8]) -> Option<i64> {
    number(text, true).filter(|(_, scale)| *scale == 0).map(|(digits, _)| digits)
}

#[inline(always)]
pub fn decimal(text: &[u8], trusts_point: bool, scale: i32) -> Option<i128> {
    let (digits, given) = number(text, trusts_point)?;
    Some(i128::from(digits) * i128::from(*POWERS.get(usize::try_from(scale - given as i32).ok()?)?))
}

/// Both parts of the division are exact doubles, so the result is correctly rounded.
#[inline(always)]
pub fn double(text: &[u8], trusts_point: bool) -> Option<f64> {
    let (digits, scale) = number(text, trusts_point).filter(|(digits, _)| digits.unsigned_abs() <= 1 << 53)?;
    Some((digits as f64 / POWERS[scale] as f64).copysign(if text[0] == b'-' { -1.0 } else { 1.0 }))
}

/// `2024-01-31` as days since the epoch. It leaves 29 February to the calendar.
#[inline(always)]
pub fn date(text: &[u8]) -> Option<i32> {
    const LENGTHS: [u8; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    const SINCE_MARCH: [u32; 12] = [306, 337, 0, 31, 61, 92, 122, 153, 184, 214, 245, 275];
    /// From 1 March of the year -400, which keeps every step positive.
    const EPOCH: i32 = 865_565;
    let &[a, b, c, d, b'-', e, f, b'-', g, h] = text else { return None };
    let word = Some(u64::from_le_bytes([a, b, c, d, e, f, g, h]) ^ ZEROS).filter(|word| non_digits(*word) == 0)?;
    let [century, _, year, _, month, _, day, _] = pairs(word).to_le_bytes();
    let (month, day) = (usize::from(month.wrapping_sub(1)), day.wrapping_sub(1));
    if day >= *LENGTHS.get(month)? {
        return None;
    }
    let years = u32::from(century) * 100 + u32::from(year) + 400 - u32::from(month < 2);
    Some((years * 365 + years / 4 - years / 100 + years / 400 + SINCE_MARCH[month] + u32::from(day)) as i32 - EPOCH)
}
