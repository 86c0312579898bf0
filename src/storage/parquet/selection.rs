//! The rows of a chunk that are still wanted.

use std::sync::OnceLock;

use datafusion::arrow::array::{BooleanBufferBuilder, UInt32Array};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer};

pub struct Selection {
    rows: usize,
    count: usize,
    /// `None` while every row is wanted.
    mask: Option<BooleanBuffer>,
    indices: OnceLock<UInt32Array>,
}

impl Selection {
    pub fn all(rows: usize) -> Self {
        Self { rows, count: rows, mask: None, indices: OnceLock::new() }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Whether a cheap test is better run on the wanted rows alone than on all.
    fn is_sparse(&self) -> bool {
        self.count * 4 < self.rows
    }

    /// `None` if every row is wanted.
    pub fn indices(&self) -> Option<&UInt32Array> {
        let mask = self.mask.as_ref()?;
        Some(self.indices.get_or_init(|| {
            let mut indices = Vec::with_capacity(self.count);
            indices.extend(mask.set_indices_u32());
            indices.into()
        }))
    }

    pub fn into_mask(self) -> BooleanBuffer {
        self.mask.unwrap_or_else(|| BooleanBuffer::new_set(self.rows))
    }

    pub fn clear(&mut self) {
        self.set(BooleanBuffer::new_unset(self.rows));
    }

    /// Takes a verdict for each row of the chunk.
    pub fn keep(&mut self, verdicts: BooleanBuffer) {
        self.set(self.mask.as_ref().map(|mask| mask & &verdicts).unwrap_or(verdicts));
    }

    /// Takes a verdict for each wanted row.
    pub fn keep_of_wanted(&mut self, verdicts: BooleanBuffer) {
        let Some(indices) = self.indices() else { return self.set(verdicts) };
        let mut kept = Vec::with_capacity(verdicts.count_set_bits());
        kept.extend(verdicts.set_indices().map(|place| indices.value(place)));
        let mut mask = BooleanBufferBuilder::new(self.rows);
        mask.append_n(self.rows, false);
        kept.iter().for_each(|row| mask.set_bit(*row as usize, true));
        self.set(mask.finish());
        self.indices = UInt32Array::from(kept).into();
    }

    /// Keeps the rows whose value passes. `test` may meet the value of any row.
    pub fn keep_where<T: Copy>(&mut self, values: &[T], test: impl Fn(T) -> bool) {
        match self.is_sparse().then(|| self.indices()).flatten() {
            Some(indices) => self.keep_of_wanted(bits_of(indices.values(), |row| test(values[row as usize]))),
            None => self.keep(bits_of(values, test)),
        }
    }

    fn set(&mut self, mask: BooleanBuffer) {
        self.count = mask.count_set_bits();
        self.mask = (self.count < self.rows).then_some(mask);
        self.indices = OnceLock::new();
    }
}

/// A bit for each value. Verdicts go to bytes first, in a loop that the compiler turns into vector instructions.
pub fn bits_of<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
    /// Multiplying by it moves the lowest bit of each of eight bytes into the top byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let word = |block: &[T]| {
        let mut bytes = [0_u8; 64];
        bytes.iter_mut().zip(block).for_each(|(byte, value)| *byte = test(*value).into());
        let eights = bytes.as_chunks::<8>().0;
        u64::from_ne_bytes(std::array::from_fn(|at| (u64::from_le_bytes(eights[at]).wrapping_mul(GATHER) >> 56) as u8))
    };
    let (blocks, rest) = values.as_chunks::<64>();
    let mut words = Vec::with_capacity(blocks.len() + 1);
    words.extend(blocks.iter().map(|block| word(block)));
    words.push(word(rest));
    BooleanBuffer::new(Buffer::from_vec(words), 0, values.len())
}
