//! Databricks' reader options. Each is taken out as it is read, and any that is left is refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use encoding_rs::Encoding;

use crate::excel::Address;
use crate::value::{Locale, Spelling};
use crate::{Calendar, Error, ErrorKind, Format, Result};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    FailFast,
    Permissive,
    DropMalformed,
}

/// `None` leaves a matter to be guessed from each file.
#[derive(Default)]
pub struct Options {
    pub encoding: Option<&'static Encoding>,
    pub line_end: Option<String>,
    pub whole_text: bool,

    pub separator: Option<String>,
    pub quote: Option<u8>,
    pub escape: Option<Option<u8>>,
    pub comment: Option<u8>,
    pub header: Option<bool>,
    pub enforces_schema: bool,
    pub skip_rows: Option<usize>,
    pub address: Address,

    pub infers_types: bool,
    pub primitives_as_string: bool,
    pub infers_timestamps: bool,
    pub merge_schema: Option<bool>,
    pub variant_column: Option<String>,

    pub mode: Option<Mode>,
    pub rescued_column: Option<String>,
    pub corrupt_column: Option<String>,
    pub ignores_corrupt_files: bool,
}

pub fn parse(
    format: Format,
    values: BTreeMap<String, String>,
    calendar: Arc<dyn Calendar>,
) -> Result<(Options, Spelling)> {
    use Format::{Avro, Csv, Excel, Json, Text, Tsv};
    let values = values.into_iter().map(|(name, value)| (name.to_lowercase(), value)).collect();
    let mut given = Given { values, known: Vec::new() };
    let mut options = Options { infers_types: true, ..Options::default() };
    let mut spelling = Spelling::new(calendar);
    options.ignores_corrupt_files = given.flag(&["ignoreCorruptFiles"])?.unwrap_or(false);
    if matches!(format, Csv | Tsv | Json | Text) {
        options.encoding = given.parsed(&["encoding", "charset"], "a known encoding", encoding)?;
        // The usual line ends always work, even when mixed.
        options.line_end = given.mark(&["lineSep"])?.filter(|end| !matches!(end.as_str(), "\n" | "\r\n" | "\r"));
    }
    if matches!(format, Csv | Tsv | Json) {
        given.flag(&["multiLine"])?;
    }
    if matches!(format, Csv | Tsv | Json | Excel) {
        options.infers_types = given.flag(&["inferColumnTypes", "inferSchema"])?.unwrap_or(true);
    }
    if matches!(format, Csv | Tsv | Excel) {
        given.read_cells(&mut options, &mut spelling)?;
    }
    if matches!(format, Csv | Tsv | Json | Excel | Avro) {
        given.read_values(&mut spelling)?;
        given.read_faults(&mut options)?;
    }
    if matches!(format, Json | Avro) {
        options.variant_column = given.name("singleVariantColumn")?;
    }
    match format {
        Csv | Tsv => given.read_dialect(&mut options)?,
        Json if options.line_end.is_some() => {
            return Err(Error::new(ErrorKind::Unsupported, "the option lineSep must be a line break for json files"));
        }
        Json => {
            options.primitives_as_string = given.flag(&["primitivesAsString"])?.unwrap_or(false);
            options.infers_timestamps = given.flag(&["inferTimestamp"])?.unwrap_or(false);
        }
        Excel => {
            let header = |rows: &str| matches!(rows, "0" | "1").then_some(rows == "1");
            options.header = given.parsed(&["headerRows"], "0 or 1", header)?.or(options.header);
            let expected = "a sheet, a range or both, as in Sheet1!B2:F90";
            options.address = given.parsed(&["dataAddress"], expected, Address::parse)?.unwrap_or_default();
        }
        Text => options.whole_text = given.flag(&["wholeText"])?.unwrap_or(false),
        Avro | Format::Binary => {}
    }
    given.refuse_the_rest(format)?;
    Ok((options, spelling))
}

/// Java's names too, such as `UTF_16LE`, `latin-1` and `cp932`.
fn encoding(label: &str) -> Option<&'static Encoding> {
    let label = label.to_ascii_lowercase();
    let label = match label.as_str() {
        "utf-8-sig" => "utf-8",
        "utf16" => "utf-16",
        "cp932" => "shift_jis",
        "cp936" | "ms936" => "gbk",
        "cp949" | "ms949" => "euc-kr",
        "cp950" | "ms950" => "big5",
        other => other,
    };
    let spellings = [label.to_owned(), label.replace('_', "-"), label.replace(['_', '-'], "")];
    spellings.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
}

struct Given {
    values: BTreeMap<String, String>,
    /// The names that this format has asked for.
    known: Vec<&'static str>,
}

impl Given {
    fn read_values(&mut self, spelling: &mut Spelling) -> Result<()> {
        let locale = self.parsed(&["locale"], "a language tag such as en-US or de-DE", Locale::named)?;
        spelling.locale = locale.unwrap_or_default();
        spelling.prefers_decimal = self.flag(&["prefersDecimal"])?.unwrap_or(false);
        // The calendar applies the zone. That one was named says that times without an offset are instants.
        spelling.prefers_instants = self.text(&["timeZone"])?.is_some();
        let date = self.text(&["dateFormat"])?;
        spelling.set_patterns(date, self.text(&["timestampFormat"])?, self.text(&["timestampNTZFormat"])?)
    }

    fn read_cells(&mut self, options: &mut Options, spelling: &mut Spelling) -> Result<()> {
        options.header = self.flag(&["header"])?;
        options.enforces_schema = self.flag(&["enforceSchema"])?.unwrap_or(false);
        options.skip_rows = self.parsed(&["skipRows"], "a number of rows", |rows| rows.parse().ok())?;
        spelling.null = self.text(&["nullValue"])?;
        spelling.empty = self.text(&["emptyValue"])?;
        for (name, value) in [("nanValue", f64::NAN), ("positiveInf", f64::INFINITY), ("negativeInf", -f64::INFINITY)] {
            spelling.floats.extend(self.text(&[name])?.map(|word| (word, value)));
        }
        spelling.trims_start = self.flag(&["ignoreLeadingWhiteSpace"])?;
        spelling.trims_end = self.flag(&["ignoreTrailingWhiteSpace"])?;
        spelling.prefers_date = self.flag(&["preferDate"])?.unwrap_or(true);
        spelling.has_null_in_text = options.infers_types && spelling.null.is_none();
        Ok(())
    }

    fn read_dialect(&mut self, options: &mut Options) -> Result<()> {
        options.separator = self.mark(&["sep", "delimiter"])?;
        options.quote = self.character("quote")?.unwrap_or(Some(b'"'));
        options.escape = self.character("escape")?;
        options.comment = self.character("comment")?.flatten();
        let clashes = |separator: &String| {
            separator.bytes().any(|byte| matches!(byte, b'\n' | b'\r') || Some(byte) == options.quote)
                || options.line_end.as_ref().is_some_and(|end| separator.contains(end) || end.contains(separator))
        };
        if options.separator.as_ref().is_some_and(clashes) {
            return Err(invalid("the option sep cannot hold the quote or a line end".to_owned()));
        }
        Ok(())
    }

    fn read_faults(&mut self, options: &mut Options) -> Result<()> {
        options.merge_schema = self.flag(&["mergeSchema"])?;
        options.rescued_column = self.name("rescuedDataColumn")?;
        options.corrupt_column = self.name("columnNameOfCorruptRecord")?;
        let mode = |mode: &str| match mode.to_ascii_uppercase().as_str() {
            "FAILFAST" => Some(Mode::FailFast),
            "PERMISSIVE" => Some(Mode::Permissive),
            "DROPMALFORMED" => Some(Mode::DropMalformed),
            _ => None,
        };
        let implied = options.corrupt_column.is_some().then_some(Mode::Permissive);
        options.mode = self.parsed(&["mode"], "FAILFAST, PERMISSIVE or DROPMALFORMED", mode)?.or(implied);
        Ok(())
    }

    /// The option that goes by any of `names`.
    fn text(&mut self, names: &[&'static str]) -> Result<Option<String>> {
        self.known.extend(names);
        let mut values: Vec<_> = names.iter().filter_map(|name| self.values.remove(&name.to_lowercase())).collect();
        values.dedup_by(|a, b| a.eq_ignore_ascii_case(b));
        if values.len() > 1 {
            return Err(invalid(format!("{} are the same option, with different values", names.join(" and "))));
        }
        Ok(values.pop())
    }

    fn parsed<T>(
        &mut self,
        names: &[&'static str],
        expected: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let refuse = |value| invalid(format!("the option {} must be {expected}, not '{value}'", names.join(" or ")));
        self.text(names)?.map(|value| parse(&value).ok_or_else(|| refuse(value))).transpose()
    }

    fn flag(&mut self, names: &[&'static str]) -> Result<Option<bool>> {
        self.parsed(names, "true or false", |value| value.to_ascii_lowercase().parse().ok())
    }

    fn name(&mut self, name: &'static str) -> Result<Option<String>> {
        self.parsed(&[name], "a column's name", |value| (!value.is_empty()).then(|| value.to_owned()))
    }

    fn mark(&mut self, names: &[&'static str]) -> Result<Option<String>> {
        self.parsed(names, "one or more characters", |value| (!value.is_empty()).then(|| unescaped(value)))
    }

    /// An empty value turns the character off.
    fn character(&mut self, name: &'static str) -> Result<Option<Option<u8>>> {
        self.parsed(&[name], "one ASCII character", |value| match unescaped(value).as_bytes() {
            [] | [0] => Some(None),
            [byte] if !byte.is_ascii_whitespace() => Some(Some(*byte)),
            _ => None,
        })
    }

    fn refuse_the_rest(self, format: Format) -> Result<()> {
        let Some(name) = self.values.keys().next() else { return Ok(()) };
        let distance = |known: &str| strsim::jaro_winkler(&known.to_lowercase(), name);
        let nearest = self.known.iter().max_by(|a, b| distance(a).total_cmp(&distance(b)));
        let hint = match nearest.filter(|known| distance(known) > 0.84) {
            Some(known) => format!("Did you mean {known}?"),
            None => format!("The options are {}.", self.known.join(", ")),
        };
        let message = format!("the option {name} is not supported for {} files", format.name());
        Err(Error::new(ErrorKind::Unsupported, message).hint(hint))
    }
}

/// Spark reads these escapes in an option even where the SQL literal has kept its backslash.
fn unescaped(value: &str) -> String {
    let escapes = [("\\t", "\t"), ("\\n", "\n"), ("\\r", "\r"), ("\\u0000", "\0"), ("\\u0001", "\x01"), ("\\\\", "\\")];
    escapes.iter().fold(value.to_owned(), |value, (escape, meaning)| value.replace(escape, meaning))
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidOption, message)
}
