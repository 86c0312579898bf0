//! Sets of keys that a column's values are tested against: a range or a list in a condition, or the keys of a join's
//! build side.

use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use tokio::sync::SetOnce;

use crate::storage::parquet::{Integers, Selection};

/// A bitmap of this many bits stays in a core's own cache, however few of them are set.
const SMALL_BITMAP_BITS: u64 = 1 << 23;
const BITMAP_BITS_PER_KEY: u64 = 64;
const BLOOM_BITS_PER_KEY: usize = 16;

/// A scan's promise from a join: rows whose key is not among these will be thrown away.
#[derive(Clone, Default)]
pub struct JoinKeys(Arc<SetOnce<Option<Arc<Keys>>>>);

impl JoinKeys {
    pub fn can_hold(data_type: &DataType) -> bool {
        use DataType::{Date32, Decimal128, Timestamp, Utf8View};
        data_type.is_signed_integer()
            || matches!(data_type, Date32 | Decimal128(..=18, _) | Timestamp(TimeUnit::Microsecond, _) | Utf8View)
    }

    /// The same for all its clones, and for no other that lives.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// Lets the scans start. With `None` they keep every row. Only the first call counts.
    pub fn publish(&self, columns: Option<&[ArrayRef]>) {
        if !self.0.initialized() {
            self.0.set(columns.and_then(Keys::of).map(Arc::new)).ok();
        }
    }

    pub(super) async fn wait(&self) -> Option<Arc<Keys>> {
        self.0.wait().await.clone()
    }
}

impl fmt::Debug for JoinKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JoinKeys")
    }
}

/// It never holds NULL. With a Bloom filter it lets a few other values pass, but always the same ones.
pub(super) enum Keys {
    Integers(IntegerSet),
    Strings(Bloom),
}

pub(super) struct IntegerSet {
    low: i64,
    high: i64,
    members: Members,
}

enum Members {
    All,
    /// Bit 0 is for `low`. An unset bit follows that for `high`, and stands for every value outside.
    Bitmap(Vec<u64>),
    Bloom(Bloom),
}

impl Keys {
    fn of(columns: &[ArrayRef]) -> Option<Self> {
        let count = columns.iter().map(|column| column.len()).sum();
        if let Some(texts) = columns.iter().map(|column| column.as_string_view_opt()).collect::<Option<Vec<_>>>()
            && count > 0
        {
            let mut bloom = Bloom::new(count);
            texts.into_iter().flatten().flatten().for_each(|text| bloom.insert(hash_of_text(text)));
            return Some(Self::Strings(bloom));
        }
        let parts: Vec<_> = columns.iter().map(|column| Integers::of(column)).collect::<Option<_>>()?;
        Some(Self::Integers(IntegerSet::of(&parts, count)))
    }

    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Integers(set) if set.low > set.high)
    }

    /// For each value, whether it may be a key. `None` if that cannot be told for values of this kind.
    pub fn test(&self, values: &ArrayRef) -> Option<BooleanBuffer> {
        Some(match self {
            Self::Integers(set) => {
                let mut selection = Selection::all(values.len());
                set.keep(&Integers::of(values)?, &mut selection);
                selection.into_mask()
            }
            Self::Strings(bloom) => {
                let texts = values.as_string_view_opt()?;
                let is_key = |row| texts.is_valid(row) && bloom.may_hold(hash_of_text(texts.value(row)));
                BooleanBuffer::collect_bool(texts.len(), is_key)
            }
        })
    }

    /// For each pair of bounds, whether a key may lie between them.
    pub fn may_lie_within(&self, lower: &ArrayRef, upper: &ArrayRef) -> Option<Vec<bool>> {
        let Self::Integers(set) = self else { return None };
        let (count, lower, upper) = (lower.len(), Integers::of(lower)?, Integers::of(upper)?);
        let overlaps = |at| set.overlaps(lower.get(at).unwrap_or(i64::MIN), upper.get(at).unwrap_or(i64::MAX));
        Some((0..count).map(overlaps).collect())
    }
}

impl IntegerSet {
    pub fn between(low: i64, high: i64) -> Self {
        Self { low, high, members: Members::All }
    }

    /// The set of exactly these values, unless they are too far apart.
    pub fn exactly(values: &ArrayRef) -> Option<Self> {
        Some(Self::of(&[Integers::of(values)?], values.len())).filter(|set| !matches!(set.members, Members::Bloom(_)))
    }

    fn of(parts: &[Integers], count: usize) -> Self {
        let extremes = parts.iter().filter_map(Integers::extremes).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let Some((low, high)) = extremes else { return Self::between(1, 0) };
        let span = high.abs_diff(low);
        if span > SMALL_BITMAP_BITS.max(count as u64 * BITMAP_BITS_PER_KEY) {
            let mut bloom = Bloom::new(count);
            parts.iter().for_each(|part| part.for_each(|key| bloom.insert(hash_of_integer(key))));
            return Self { low, high, members: Members::Bloom(bloom) };
        }
        let mut words = vec![0_u64; (span as usize + 1) / 64 + 1];
        for part in parts {
            part.for_each(|key| {
                let bit = key.abs_diff(low) as usize;
                words[bit / 64] |= 1 << (bit % 64);
            });
        }
        let is_full = words.iter().map(|word| u64::from(word.count_ones())).sum::<u64>() == span + 1;
        Self { low, high, members: if is_full { Members::All } else { Members::Bitmap(words) } }
    }

    fn overlaps(&self, low: i64, high: i64) -> bool {
        let (low, high) = (low.max(self.low), high.min(self.high));
        let word_of = |value: i64| value.abs_diff(self.low) as usize / 64;
        match &self.members {
            Members::Bitmap(words) if low <= high => words[word_of(low)..=word_of(high)].iter().any(|word| *word != 0),
            _ => low <= high,
        }
    }

    pub fn keep(&self, values: &Integers, selection: &mut Selection) {
        let (low, high) = (self.low, self.high);
        match &self.members {
            _ if values.bounds().is_some_and(|(least, greatest)| !self.overlaps(least, greatest)) => selection.clear(),
            Members::All => values.keep_between(low, high, selection),
            Members::Bitmap(words) => {
                let (words, outside) = (words.as_slice(), high.abs_diff(low) + 1);
                let is_set = move |value: i64| {
                    let bit = value.wrapping_sub(low).cast_unsigned().min(outside) as usize;
                    words[bit / 64] >> (bit % 64) & 1 != 0
                };
                values.keep_where(is_set, selection);
            }
            Members::Bloom(bloom) => {
                let may_hold = |value| (low <= value) & (value <= high) & bloom.may_hold(hash_of_integer(value));
                values.keep_where(may_hold, selection);
            }
        }
    }
}

/// Each key sets four bits of one word, so a test is one read of memory.
pub(super) struct Bloom(Vec<u64>);

impl Bloom {
    fn new(keys: usize) -> Self {
        Self(vec![0; (keys * BLOOM_BITS_PER_KEY / 64).max(16).next_power_of_two()])
    }

    fn place(&self, hash: u64) -> (usize, u64) {
        let bits = [0, 6, 12, 18].iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
        ((hash >> 32) as usize & (self.0.len() - 1), bits)
    }

    fn insert(&mut self, hash: u64) {
        let (word, bits) = self.place(hash);
        self.0[word] |= bits;
    }

    fn may_hold(&self, hash: u64) -> bool {
        let (word, bits) = self.place(hash);
        self.0[word] & bits == bits
    }
}

const HASHER: foldhash::fast::FixedState = foldhash::fast::FixedState::with_seed(0);

fn hash_of_integer(key: i64) -> u64 {
    HASHER.hash_one(key)
}

fn hash_of_text(key: &str) -> u64 {
    HASHER.hash_one(key)
}
