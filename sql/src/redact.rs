//! Keeping secrets out of the text that is logged.

pub(crate) const HIDDEN: &str = "***";

const SECRET_WORDS: &[&str] =
    &["password", "identified", "secret", "credential", "token", "account.key", "access.key", "access_key", "api_key"];

/// Whether the value of a setting or a property with this key should be hidden.
pub(crate) fn is_secret_key(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    SECRET_WORDS.iter().any(|word| key.contains(word))
}

/// Text that failed to parse, made fit for a log. There is no telling where a secret in it ends, so everything is
/// hidden after the first word that may introduce one.
pub fn redact_unparsed(text: &str) -> String {
    let lower = text.to_ascii_lowercase();
    let words: Vec<_> = lower.split_whitespace().collect();
    let is_about_user = words.windows(2).any(|pair| matches!(pair, ["create" | "alter", "user" | "role"]));
    let first_quote = lower.find(['\'', '"', '$']).filter(|_| is_about_user);
    let word_ends = SECRET_WORDS.iter().filter_map(|word| Some(lower.find(word)? + word.len()));
    match word_ends.chain(first_quote).min() {
        Some(end) => format!("{} {HIDDEN}", text[..end].trim_end()),
        None => text.to_owned(),
    }
}
