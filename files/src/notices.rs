//! What the user is told without an error. A guess is told once, however many files it is made for.

use std::collections::HashSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

const MOST_GUESSES: usize = 20;
const MOST_LOSSES: usize = 10;

/// What was left out of a result because an option allowed it.
#[derive(Clone, Copy)]
pub enum Loss {
    Dropped,
    Nulled,
    Skipped,
}

impl Loss {
    const ALL: [Self; 3] = [Self::Dropped, Self::Nulled, Self::Skipped];

    fn counted(self, count: u64) -> String {
        match self {
            Self::Dropped => format!("{count} malformed row(s) dropped"),
            Self::Nulled => format!("{count} malformed row(s) kept, with NULL for what could not be read"),
            Self::Skipped => format!("{count} corrupt file(s) skipped from the damage on"),
        }
    }
}

#[derive(Default)]
pub struct Notices(Mutex<State>);

#[derive(Default)]
struct State {
    pending: Vec<String>,
    topics: HashSet<String>,
    losses_told: usize,
    untold: [u64; Loss::ALL.len()],
}

impl Notices {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Tells `guess` of the first place that it is made for.
    pub fn guess(&self, place: &str, guess: &str) {
        let mut state = self.state();
        if state.topics.len() < MOST_GUESSES && state.topics.insert(guess.to_owned()) {
            state.pending.push(format!("{place}: {guess}"));
        }
    }

    /// Tells one file's loss. After a few files, losses are added up for [`Notices::take_last`].
    pub fn loss(&self, loss: Loss, count: u64, first: &str) {
        let mut state = self.state();
        if state.losses_told < MOST_LOSSES {
            state.losses_told += 1;
            state.pending.push(format!("{}; the first is {first}", loss.counted(count)));
        } else {
            state.untold[loss as usize] += count;
        }
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.state().pending)
    }

    pub fn take_last(&self) -> Vec<String> {
        let untold = std::mem::take(&mut self.state().untold);
        let sums = Loss::ALL.into_iter().zip(untold).filter(|(_, count)| *count > 0);
        self.take()
            .into_iter()
            .chain(sums.map(|(loss, sum)| format!("in other files, {}", loss.counted(sum))))
            .collect()
    }
}
