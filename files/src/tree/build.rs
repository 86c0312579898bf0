//! Records as arrays of the reader's types. Each call adds exactly one value to a builder, NULL if it is bad.

use std::sync::Arc;

use arrow_array::builder::StringViewBuilder;
use arrow_array::{ArrayRef, ListArray, MapArray, RecordBatch, StructArray};
use arrow_buffer::{NullBufferBuilder, OffsetBuffer};
use arrow_schema::{DataType, FieldRef, Fields};
use foldhash::HashMap;

use super::tape::{Kind, Node};
use crate::batch::{BadValue, Batch, Row, unfit};
use crate::columns::{STRING, Source};
use crate::reader::Visit;
use crate::value::{Column, Problem};
use crate::{Error, ErrorKind, Format, Result, limits};

/// Takes a block's records one by one.
pub struct Rows<'a> {
    visit: &'a Visit,
    batch: Batch<'a>,
    columns: Members<'a>,
    /// In place of the columns, for `singleVariantColumn`.
    whole: Option<StringViewBuilder>,
    count: usize,
    cells: usize,
}

impl<'a> Rows<'a> {
    pub fn new(visit: &'a Visit) -> Self {
        let (setup, planned, decoded) = (&visit.reader.setup, &visit.reader.columns, visit.decoded());
        let builder = |index: usize| {
            let (field, source) = (&planned[index].field, planned[index].source);
            let minds_others = source != Source::Declared || setup.options.rescued_column.is_some();
            let rules =
                Rules { visit, minds_others, is_declared: source != Source::Inferred && setup.format != Format::Avro };
            decoded.binary_search(&index).is_ok().then(|| Builder::new(field.name(), field.data_type(), rules))
        };
        let fields = planned.iter().enumerate().map(|(index, column)| (column.field.name().as_str(), builder(index)));
        let columns = Members::new("", fields, visit.minds_other_columns());
        let whole = setup.options.variant_column.is_some().then(StringViewBuilder::new);
        Self { visit, batch: Batch::new(visit), columns, whole, count: 0, cells: 0 }
    }

    /// `line_at` gives the line of an offset in the record's text.
    pub fn push(&mut self, record: Node<'_>, line_at: &dyn Fn(usize) -> u64) -> Result<()> {
        let mut pass = Pass { faults: Vec::new(), cells: self.cells };
        match &mut self.whole {
            Some(whole) => whole.append_value(record.compact()),
            None => self.columns.push(record, &mut pass),
        }
        if pass.is_spent() {
            let error = Error::new(
                ErrorKind::TooLarge,
                "the records are too large, with too many missing fields or bad values",
            );
            return Err(error
                .at(self.visit.file.name())
                .hint("Read sparse objects as maps, with schemaHints => '...'."));
        }
        let mut last_json = None;
        for Fault { problem, name, data_type, node, member } in pass.faults {
            let (key, value, column) = member.unwrap_or((node, node, None));
            // The faults of one column come together, and its value is rescued once.
            let is_repeat = last_json.replace(value.start()) == Some(value.start());
            if is_repeat && !problem.is_ambiguity() && !matches!(problem, Problem::Failed(_)) {
                continue;
            }
            let row = Row { index: self.count, text: record.json(), line: &|| line_at(node.start()) };
            let (text, rescued) = (&*node.text(), (&*key.text(), &*value.compact()));
            self.batch.bad_value(&row, BadValue { problem, name: &name, text, data_type, column, rescued })?;
        }
        (self.count, self.cells) = (self.count + 1, pass.cells);
        Ok(())
    }

    pub fn push_malformed(&mut self, text: &str, line: &dyn Fn() -> u64, error: Error) -> Result<()> {
        self.batch.malformed(&Row { index: self.count, text, line }, || error)?;
        self.columns.push_null(&mut Pass { faults: Vec::new(), cells: 0 });
        self.whole.iter_mut().for_each(StringViewBuilder::append_null);
        self.count += 1;
        Ok(())
    }

    pub fn finish(self) -> Result<RecordBatch> {
        let whole = self.whole.map(|mut whole| Ok((0, Arc::new(whole.finish()) as ArrayRef)));
        let builders = self.columns.builders.into_iter().enumerate();
        let arrays = builders.filter_map(|(index, builder)| Some(builder?.finish().map(|array| (index, array))));
        self.batch.finish(self.count, arrays.chain(whole).collect::<Result<_>>()?)
    }
}

#[derive(Clone, Copy)]
struct Rules<'a> {
    visit: &'a Visit,
    is_declared: bool,
    /// Whether a field that a struct lacks is a fault.
    minds_others: bool,
}

/// The state of one record's way through the builders.
struct Pass<'a, 'n> {
    faults: Vec<Fault<'a, 'n>>,
    cells: usize,
}

struct Fault<'a, 'n> {
    problem: Problem,
    name: String,
    data_type: &'a DataType,
    node: Node<'n>,
    /// The key, value and place of the outermost member that holds it.
    member: Option<(Node<'n>, Node<'n>, Option<usize>)>,
}

impl<'a, 'n> Pass<'a, 'n> {
    fn fault(&mut self, problem: Problem, name: &str, data_type: &'a DataType, node: Node<'n>) {
        self.faults.push(Fault { problem, name: name.to_owned(), data_type, node, member: None });
    }

    fn is_spent(&self) -> bool {
        self.cells > 2 * limits::CELLS || self.faults.len() > limits::FAULTS
    }
}

struct Members<'a> {
    prefix: String,
    /// By name, both as it is spelled and in lower case.
    places: HashMap<String, usize>,
    /// `None` for a column that is not decoded.
    builders: Vec<Option<Builder<'a>>>,
    is_filled: Vec<bool>,
    minds_others: bool,
}

impl<'a> Members<'a> {
    fn new(prefix: &str, fields: impl Iterator<Item = (&'a str, Option<Builder<'a>>)>, minds_others: bool) -> Self {
        let (names, builders): (Vec<_>, Vec<_>) = fields.unzip();
        let spellings = |(place, name): (usize, &&str)| [((*name).to_owned(), place), (name.to_lowercase(), place)];
        let places = names.iter().enumerate().flat_map(spellings).collect();
        Self { prefix: prefix.to_owned(), is_filled: vec![false; names.len()], places, builders, minds_others }
    }

    fn place(&self, name: &str) -> Option<usize> {
        self.places.get(name).or_else(|| self.places.get(&name.to_lowercase())).copied()
    }

    fn push<'n>(&mut self, object: Node<'n>, pass: &mut Pass<'a, 'n>) {
        self.is_filled.fill(false);
        for (key, value) in object.members().filter(|(_, value)| value.kind() != Kind::Null) {
            let (name, earlier) = (key.text(), pass.faults.len());
            let place = self.place(&name);
            let mut fault = |problem| pass.fault(problem, &format!("{}{name}", self.prefix), &STRING, value);
            match place.map(|place| (&mut self.builders[place], std::mem::replace(&mut self.is_filled[place], true))) {
                Some((Some(builder), false)) => builder.push(value, pass),
                Some((Some(_), true)) => fault(Problem::Repeated),
                None if self.minds_others => fault(Problem::Unexpected),
                _ => {}
            }
            pass.faults[earlier..].iter_mut().for_each(|fault| fault.member = Some((key, value, place)));
        }
        self.fill_the_rest(pass);
    }

    fn push_null(&mut self, pass: &mut Pass<'a, '_>) {
        self.is_filled.fill(false);
        self.fill_the_rest(pass);
    }

    fn fill_the_rest(&mut self, pass: &mut Pass<'a, '_>) {
        pass.cells += self.builders.len();
        for (builder, is_filled) in self.builders.iter_mut().zip(&self.is_filled) {
            if !is_filled && let Some(builder) = builder {
                builder.push_null(pass);
            }
        }
    }
}

struct Builder<'a> {
    path: String,
    data_type: &'a DataType,
    parts: Parts<'a>,
    nulls: NullBufferBuilder,
    lengths: Vec<usize>,
}

enum Parts<'a> {
    Flat(Box<Column<'a>>),
    Struct(&'a Fields, Members<'a>),
    List(&'a FieldRef, Box<Builder<'a>>),
    Map(&'a FieldRef, &'a Fields, Box<[Builder<'a>; 2]>),
}

impl<'a> Builder<'a> {
    fn new(path: &str, data_type: &'a DataType, rules: Rules<'a>) -> Self {
        let inner = |field: &'a FieldRef| Self::new(path, field.data_type(), rules);
        let parts = match data_type {
            DataType::Struct(fields) => {
                let member = |field: &'a FieldRef| {
                    (
                        field.name().as_str(),
                        Some(Self::new(&format!("{path}.{}", field.name()), field.data_type(), rules)),
                    )
                };
                Parts::Struct(fields, Members::new(&format!("{path}."), fields.iter().map(member), rules.minds_others))
            }
            DataType::List(item) => Parts::List(item, Box::new(inner(item))),
            DataType::Map(entries, _)
                if let DataType::Struct(entry) = entries.data_type()
                    && let [key, value] = &entry[..] =>
            {
                Parts::Map(entries, entry, Box::new([inner(key), inner(value)]))
            }
            _ => Parts::Flat(Box::new(Column::new(path, data_type, rules.is_declared, rules.visit, 0))),
        };
        Self { path: path.to_owned(), data_type, parts, nulls: NullBufferBuilder::new(0), lengths: Vec::new() }
    }

    fn push<'n>(&mut self, node: Node<'n>, pass: &mut Pass<'a, 'n>) {
        if pass.is_spent() {
            return;
        }
        match (&mut self.parts, node.kind()) {
            (_, Kind::Null) => return self.push_null(pass),
            (Parts::Flat(column), _) => {
                if let Err(problem) = node.with_cell(|cell| column.push(cell)) {
                    pass.fault(problem, &self.path, self.data_type, node);
                }
                return;
            }
            (Parts::Struct(_, members), Kind::Object) => members.push(node, pass),
            (Parts::List(_, items), Kind::Array) => {
                self.lengths.push(node.items().map(|item| items.push(item, pass)).count())
            }
            (Parts::Map(_, _, entry), Kind::Object) => {
                let Some(length) = push_entries(entry, node, pass) else { return self.push_null(pass) };
                self.lengths.push(length);
            }
            _ => {
                pass.fault(Problem::NotOfType, &self.path, self.data_type, node);
                return self.push_null(pass);
            }
        }
        self.nulls.append_non_null();
    }

    fn push_null(&mut self, pass: &mut Pass<'a, '_>) {
        match &mut self.parts {
            Parts::Flat(column) => return column.push_null(),
            Parts::Struct(_, members) => members.push_null(pass),
            Parts::List(..) | Parts::Map(..) => self.lengths.push(0),
        }
        self.nulls.append_null();
    }

    fn finish(mut self) -> Result<ArrayRef> {
        let (length, nulls) = (self.nulls.len(), self.nulls.finish());
        let offsets = OffsetBuffer::from_lengths(self.lengths);
        Ok(match self.parts {
            Parts::Flat(column) => column.finish(),
            Parts::Struct(fields, members) => {
                let arrays = members.builders.into_iter().flatten().map(Self::finish).collect::<Result<_>>()?;
                Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls, length).map_err(unfit)?)
            }
            Parts::List(item, items) => {
                Arc::new(ListArray::try_new(Arc::clone(item), offsets, items.finish()?, nulls).map_err(unfit)?)
            }
            Parts::Map(entries, fields, entry) => {
                let arrays = (*entry).into_iter().map(Self::finish).collect::<Result<_>>()?;
                let pairs = StructArray::try_new(fields.clone(), arrays, None).map_err(unfit)?;
                Arc::new(MapArray::try_new(Arc::clone(entries), offsets, pairs, nulls, false).map_err(unfit)?)
            }
        })
    }
}

/// A key cannot be NULL, so all are tried before any is added. Gives their number, or `None` if one is bad.
fn push_entries<'a, 'n>(
    [keys, values]: &mut [Builder<'a>; 2],
    object: Node<'n>,
    pass: &mut Pass<'a, 'n>,
) -> Option<usize> {
    let is_key =
        |key: Node<'_>| matches!(&keys.parts, Parts::Flat(column) if key.with_cell(|cell| column.accepts(cell)));
    if let Some((key, _)) = object.members().find(|(key, _)| !is_key(*key)) {
        pass.fault(Problem::NotOfType, &keys.path, keys.data_type, key);
        return None;
    }
    for (key, value) in object.members() {
        keys.push(key, pass);
        values.push(value, pass);
    }
    Some(object.members().count())
}
