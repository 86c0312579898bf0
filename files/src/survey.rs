//! Which files are sampled, how much of each, and how their columns are put together.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_schema::DataType;

use crate::error::shown;
use crate::reader::Setup;
use crate::shape::{Inference, Members, too_many_columns};
use crate::value::{Habits, Points};
use crate::{Error, ErrorKind, File, Format, Result, avro, limits, table, tree};

/// What one file was seen to hold.
pub struct Sample {
    pub columns: Members,
    pub points: Points,
    pub bytes: usize,
    pub is_whole: bool,
}

impl Sample {
    pub fn new(points: Points) -> Self {
        Self { columns: Members::default(), points, bytes: 0, is_whole: true }
    }

    fn habits(&mut self, setup: &Setup) -> Habits {
        let mut leaves = Vec::new();
        self.columns.leaves("", &mut leaves);
        let leaves: Vec<_> = leaves.into_iter().map(|(path, evidence)| (path, &*evidence)).collect();
        Habits::new(&leaves, setup.spelling.locale, self.points)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Types,
    /// To settle an ambiguous value. Every text counts, whatever its column's type.
    Habits,
}

#[derive(Default)]
pub struct Survey {
    pub columns: Vec<(String, DataType)>,
    /// By the file's name, so that it need not be sampled again.
    pub habits: HashMap<String, Arc<Habits>>,
}

fn sample(setup: &Arc<Setup>, file: &Arc<dyn File>, bytes: usize, purpose: Purpose) -> Result<Sample> {
    let sample = match setup.format {
        Format::Json => tree::sample(setup, file, bytes, purpose),
        Format::Avro => avro::sample(file),
        _ => table::sample(setup, file, bytes, purpose),
    }?;
    check_size(&sample.columns, file.name()).map(|()| sample)
}

fn check_size(columns: &Members, file: &str) -> Result<()> {
    if columns.count() > limits::COLUMNS {
        return Err(too_many_columns().at(file));
    }
    if columns.path_bytes(0) > limits::PATHS {
        return Err(Error::new(ErrorKind::TooLarge, "the schema is too large: its names are too long").at(file));
    }
    Ok(())
}

pub fn habits(setup: &Arc<Setup>, file: &Arc<dyn File>) -> Result<Habits> {
    let bytes = if file.size() <= limits::SURVEY_ALL { limits::SURVEY_UNPACKED } else { limits::SAMPLE };
    Ok(sample(setup, file, bytes, Purpose::Habits)?.habits(setup))
}

pub fn survey(setup: &Arc<Setup>, files: &[Arc<dyn File>]) -> Result<Survey> {
    let files: Vec<_> = files.iter().filter(|file| file.size() > 0).collect();
    let is_small = files.iter().map(|file| file.size()).sum::<u64>() <= limits::SURVEY_ALL;
    let count = match setup.options.merge_schema {
        Some(false) => files.len().min(1),
        None if !is_small => files.len().min(limits::SAMPLE_FILES),
        _ => files.len(),
    };
    let mut unpacked_left = if is_small { limits::SURVEY_UNPACKED } else { 0 };
    let (mut survey, mut columns, mut is_whole) = (Survey::default(), Members::default(), count == files.len());
    // Spread evenly, from the first file to the last, which is the likeliest to have a new column.
    for file in (0..count).map(|turn| files[turn * (files.len() - 1) / (count - 1).max(1)]) {
        let bytes = unpacked_left.max(limits::SAMPLE / count.min(limits::SAMPLE_FILES));
        let mut sample = match sample(setup, file, bytes, Purpose::Types) {
            Err(error) if setup.skips(&error) => {
                is_whole = false;
                continue;
            }
            other => other?,
        };
        unpacked_left = unpacked_left.saturating_sub(sample.bytes);
        is_whole &= sample.is_whole;
        let habits = sample.habits(setup);
        settle(setup, file.name(), &mut sample.columns, &habits);
        if setup.format != Format::Json && setup.options.infers_types && (sample.is_whole || bytes == limits::SAMPLE) {
            survey.habits.insert(file.name().to_owned(), Arc::new(habits));
        }
        columns.merge(sample.columns);
        check_size(&columns, file.name())?;
    }
    if columns.list.is_empty() && setup.wanted.hints.is_empty() && setup.wanted.target.is_empty() {
        let error = Error::malformed("no columns were found: the files are empty, or hold nothing that can be read");
        return Err(error.hint("Give the columns, as in schema => 'id INT, name STRING'."));
    }
    let sorts_names = setup.format == Format::Json;
    survey.columns = columns.types(&Inference { spelling: &setup.spelling, leaves_room: !is_whole, sorts_names });
    Ok(survey)
}

fn settle(setup: &Setup, file: &str, columns: &mut Members, habits: &Habits) {
    let mut leaves = Vec::new();
    columns.leaves("", &mut leaves);
    for (path, evidence) in leaves {
        let is_in_doubt = evidence.settle(habits.of(&path));
        if setup.typed(&path).is_some() {
            continue;
        }
        if let Some(value) = evidence.spoiler() {
            let place = format!("{file}, value {value}");
            setup.notices.guess(
                &place,
                &format!("column {} is read as strings, as not all its values are numbers or dates", shown(&path)),
            );
        }
        if is_in_doubt {
            let notice = format!("column {} has only ambiguous values; to read it, give locale => '...'", shown(&path));
            setup.notices.guess(file, &notice);
        }
    }
}
