//! What settles a value with two readings: an option, else its own column, else the other columns of its file.

use std::collections::HashMap;

use super::Evidence;
use super::moment::Order;
use super::number::Mark;

#[derive(Clone, Copy, Default)]
pub struct Locale {
    pub(super) mark: Option<Mark>,
    pub(super) order: Option<Order>,
}

impl Locale {
    pub fn named(tag: &str) -> Option<Self> {
        const COMMA: &str = "af az be bg bs ca cs da de el es et eu fi fr gl hr hu hy id is it ka kk lt lv mk nb nl nn \
                             no pl pt ro ru sk sl sq sr sv tr uk uz vi";
        const POINT: &str = "ar bn cy en fa fil ga he hi ja ko ms mt sw ta te th ur zh";
        let tag = tag.to_ascii_lowercase();
        let mut parts = tag.split(['-', '_', '.']);
        let (language, region) = (parts.next()?, parts.find(|part| part.len() == 2).unwrap_or_default());
        let is_in = |languages: &str| languages.split(' ').any(|known| known == language);
        let mark = match (language, region) {
            ("de" | "it", "ch" | "li")
            | ("es", "mx" | "us" | "pr" | "do" | "gt" | "hn" | "ni" | "pa" | "pe" | "sv") => Mark::Point,
            ("en", "za") => Mark::Comma,
            _ if is_in(COMMA) => Mark::Comma,
            _ if is_in(POINT) => Mark::Point,
            _ => return None,
        };
        let order = match (language, region) {
            ("en", "" | "us" | "ph") | ("fil", _) => Some(Order::MonthFirst),
            // These write the year first, or both ways.
            ("zh" | "ja" | "ko" | "hu" | "lt", _) | ("en", "ca") => None,
            _ => Some(Order::DayFirst),
        };
        Some(Self { mark: Some(mark), order })
    }
}

/// Which of two ways the values that allow only one are written in.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Votes<T> {
    #[default]
    None,
    For(T),
    Split,
}

impl<T: Copy + PartialEq> Votes<T> {
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::None, votes) | (votes, Self::None) => votes,
            (a, b) if a == b => a,
            _ => Self::Split,
        }
    }

    /// Other columns count only where this one says nothing, and they agree.
    fn settled(self, option: Option<T>, others: Self) -> Self {
        match (option, self, others) {
            (Some(way), ..) | (None, Self::None, Self::For(way)) => Self::For(way),
            _ => self,
        }
    }
}

/// How far a kind of file can be trusted to mean a fraction by `1.234`.
#[derive(Clone, Copy, PartialEq)]
pub enum Points {
    /// Unless the same column has decimal commas.
    Usual,
    /// Unless the file has decimal commas.
    Likely,
    /// Only if the file has other decimal points: semicolons are what spreadsheets use beside decimal commas.
    Doubtful,
}

#[derive(Clone, Copy, Default)]
pub struct Habit {
    pub(super) mark: Votes<Mark>,
    /// The decimal mark for `1.234`, which needs less proof than `1,234` does.
    pub(super) mark_at_point: Votes<Mark>,
    pub(super) order: Votes<Order>,
}

impl Habit {
    pub(super) fn decimal_mark(&self, seen: Mark) -> Option<Mark> {
        match if seen == Mark::Point { self.mark_at_point } else { self.mark } {
            Votes::For(mark) => Some(mark),
            _ => None,
        }
    }
}

/// The habits of one file's columns, by lower-case name.
pub struct Habits {
    columns: HashMap<String, Habit>,
    otherwise: Habit,
}

impl Habits {
    pub fn new(columns: &[(String, &Evidence)], locale: Locale, points: Points) -> Self {
        let typed = || columns.iter().map(|(_, evidence)| evidence).filter(|evidence| !evidence.has_text());
        let marks = typed().fold(Votes::None, |votes, evidence| votes.and(evidence.marks));
        let orders = typed().fold(Votes::None, |votes, evidence| votes.and(evidence.orders));
        let habit = |evidence: &Evidence| {
            let mark = evidence.marks.settled(locale.mark, marks);
            let mark_at_point = match points {
                Points::Usual => evidence.marks.settled(locale.mark, Votes::For(Mark::Point)),
                Points::Likely => mark.settled(None, Votes::For(Mark::Point)),
                Points::Doubtful => mark,
            };
            Habit { mark, mark_at_point, order: evidence.orders.settled(locale.order, orders) }
        };
        Self {
            columns: columns.iter().map(|(name, evidence)| (name.to_lowercase(), habit(evidence))).collect(),
            otherwise: habit(&Evidence::default()),
        }
    }

    pub fn of(&self, column: &str) -> Habit {
        self.columns.get(&column.to_lowercase()).copied().unwrap_or(self.otherwise)
    }
}
