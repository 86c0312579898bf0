//! Where a statement ends. The semicolons inside a BEGIN ... END block do not end it.

/// After BEGIN, these go on with a transaction and not with a block.
const TRANSACTION_WORDS: &[&str] = &[";", "", "WORK", "TRANSACTION", "ISOLATION", "READ", "DEFERRABLE", "NOT"];
const BEFORE_A_STEP: &[&str] = &[";", ":", "BEGIN", "ATOMIC", "THEN", "ELSE", "DO", "LOOP", "REPEAT"];
const OTHER_ENDS: &[&str] = &["IF", "WHILE", "FOR", "LOOP", "REPEAT", "CASE"];

pub(crate) fn is_any(word: &str, choices: &[&str]) -> bool {
    choices.iter().any(|choice| choice.eq_ignore_ascii_case(word))
}

/// Follows the words of one statement.
#[derive(Default)]
pub(crate) struct Nesting<'a> {
    depth: usize,
    /// The last two words.
    seen: [&'a str; 2],
    count: usize,
    /// Whether a handler has been declared whose step is still to come.
    awaits_handler: bool,
}

impl<'a> Nesting<'a> {
    /// Takes the next word, and says whether it ends the statement.
    pub fn ends_with(&mut self, word: &'a str) -> bool {
        let [before, last] = self.seen;
        let may_open = if self.depth > 0 {
            self.awaits_handler || is_any(before, BEFORE_A_STEP)
        } else {
            self.count == 1 || (self.count == 3 && before == ":")
        };
        if may_open && is_any(last, &["BEGIN"]) && !is_any(word, TRANSACTION_WORDS) {
            self.depth += 1;
        } else if is_any(last, &["END"]) && is_any(before, &[";", "BEGIN", "ATOMIC"]) && !is_any(word, OTHER_ENDS) {
            self.depth = self.depth.saturating_sub(1);
        }
        self.awaits_handler |= is_any(last, &["HANDLER"]) && is_any(word, &["FOR"]);
        self.awaits_handler &= !is_any(last, &[";", "BEGIN"]);
        (self.seen, self.count) = ([last, word], self.count + 1);
        word == ";" && self.depth == 0
    }

    pub fn is_in_block(&self) -> bool {
        self.depth > 0
    }
}
