//! STREAM: the rows of a table that a flow has not read yet.

use tarn_sql::sqlparser::ast;

use super::call::{Argument, argument, name_parts};
use super::table_function::positional;
use super::{Binder, Relation, block_on};
use crate::delta::change_feed::{Bound, CHANGE_COLUMNS, DELETED, Feed, INSERTED, POSTIMAGE, PREIMAGE};
use crate::delta::stream::{self, OnChange};
use crate::error::{Error, Result};
use crate::functions::string;
use crate::plan::files::Reading;
use crate::plan::flow::{Flow, Side, digest};
use crate::plan::tables::{Authorized, Located, Need};
use crate::{bail, err};

struct Options {
    on_change: OnChange,
    reads_feed: bool,
    /// Where the first refresh starts. Without it, that takes all the rows that the table has.
    start: Option<Bound>,
}

impl Binder {
    pub(super) fn stream(
        &mut self,
        name: &ast::ObjectName,
        given: Option<&[ast::FunctionArg]>,
        options: Vec<(String, String)>,
    ) -> Result<Relation> {
        self.streaming()?;
        let parts = name_parts(name)?;
        let Some(given) = given else { return self.named_stream(&parts, options) };
        if !options.is_empty() {
            return Err(Error::unsupported("WITH (options) on a function"));
        }
        let arguments: Vec<_> = given.iter().map(argument).collect::<Result<_>>()?;
        let relation = match parts.join(".").to_lowercase().as_str() {
            "read_files" => {
                let (path, options) = self.path_and_options(&arguments)?;
                self.new_files(&path, options, true)
            }
            "cloud_files" => self.cloud_files(&arguments),
            "read_kafka" => self.read_kafka(&arguments, true),
            "table_changes" => self.feed_stream(&arguments, false),
            "table_changes_by_path" => self.feed_stream(&arguments, true),
            _ => Err(Error::unsupported(format_args!("STREAM of the function {name}"))),
        };
        Ok(relation?.qualified(&parts))
    }

    pub(super) fn streaming(&mut self) -> Result<&mut Flow> {
        self.flow.as_mut().filter(|_| self.frame.sees_temporary).ok_or_else(|| {
            Error::unsupported("a stream outside a streaming table")
                .hint("Write CREATE STREAMING TABLE ... AS SELECT, or read all the rows without STREAM.")
        })
    }

    fn named_stream(&mut self, parts: &[String], options: Vec<(String, String)>) -> Result<Relation> {
        let (spelt, streams) = (parts.join("."), self.streaming()?.found.streams.len());
        if let Some(relation) = self.live_view(parts).transpose()? {
            if self.streaming()?.found.streams.len() == streams {
                bail!(WrongObjectType, "view {spelt} reads no stream, so it cannot be one");
            }
            if !options.is_empty() {
                return Err(Error::unsupported("WITH (options) on a view").hint("Give them to the view's own STREAM."));
            }
            return Ok(relation);
        }
        let options = self.stream_options(options)?;
        let located = self.locate(parts)?;
        let qualifier = match &located {
            Located::Object(object) => self.frame.env.catalog.full_name(object).parts().to_vec(),
            _ => parts.to_vec(),
        };
        let opened = block_on(self.frame.open(located, Need::Read, &spelt))?;
        let relation = self.table_stream(&opened, &options)?;
        Ok(self.as_spelt(relation.qualified(&qualifier), parts))
    }

    fn feed_stream(&mut self, arguments: &[Argument], by_path: bool) -> Result<Relation> {
        let (table, start) = match positional("table_changes", arguments)?[..] {
            [table] => (table, None),
            [table, start] => (table, self.feed_bound(start, 999)?),
            _ => bail!(UndefinedFunction, "as a stream, table_changes takes a table's name and a start, and no end"),
        };
        let opened = self.fed_table(table, by_path)?;
        self.table_stream(&opened, &Options { on_change: OnChange::Stop, reads_feed: true, start })
    }

    fn stream_options(&mut self, given: Vec<(String, String)>) -> Result<Options> {
        let mut given = Reading::with_options(given)?;
        let mut options = Options { on_change: OnChange::Stop, reads_feed: false, start: None };
        for (name, on_change) in [
            ("ignoredeletes", OnChange::SkipDeletes),
            ("ignorechanges", OnChange::Repeat),
            ("skipchangecommits", OnChange::Skip),
        ] {
            options.on_change = if given.flag(name)? == Some(true) { on_change } else { options.on_change };
        }
        options.reads_feed = given.flag("readchangefeed")? == Some(true);
        options.start = match (given.options.remove("startingversion"), given.options.remove("startingtimestamp")) {
            (None, None) => None,
            (Some(latest), None) if latest.eq_ignore_ascii_case("latest") => Some(Bound::Version(i64::MAX)),
            (Some(version), None) if let Ok(version @ 0..) = version.parse() => Some(Bound::Version(version)),
            (None, Some(time)) => self.feed_bound(&ast::Expr::value(ast::Value::SingleQuotedString(time)), 999)?,
            _ => bail!(
                InvalidParameterValue,
                "give a startingVersion, which is a number or latest, or a startingTimestamp"
            ),
        };
        // A refresh takes all that is new, however it is asked to portion it.
        given.options.retain(|name, _| !["maxfilespertrigger", "maxbytespertrigger"].contains(&name.as_str()));
        match given.options.keys().next() {
            Some(name) => Err(Error::unsupported(format_args!("the option {name} of STREAM"))),
            None => Ok(options),
        }
    }

    fn table_stream(&mut self, opened: &Authorized, options: &Options) -> Result<Relation> {
        opened.table.require_log("STREAM")?;
        let is_rehearsal = self.streaming()?.is_rehearsal;
        let feed = if is_rehearsal { Feed::empty(&opened.table) } else { self.unread(opened, options)? };
        let (mut relation, id) = self.changes(opened, feed)?;
        if !options.reads_feed {
            relation.columns.truncate(relation.columns.len() - CHANGE_COLUMNS.len());
        }
        self.streaming()?.found.streams.push(id);
        Ok(relation)
    }

    fn unread(&mut self, opened: &Authorized, options: &Options) -> Result<Feed> {
        let (table, name) = (&opened.table, opened.display_name(&self.frame));
        if self.frame.env.transaction.written_tables().contains(table.location()) {
            return Err(err!(ActiveSqlTransaction, "cannot stream from {name}, which this transaction has written")
                .hint("A stream reads commits. COMMIT first, or send the statements one by one."));
        }
        let (flow, id, latest) = (self.streaming()?, &table.definition().metadata.id, table.snapshot.version);
        let (known_as, read_to) = (format!("name {name}"), format!("table {id}"));
        let seen = flow.position(&read_to);
        if seen.is_none() && flow.position(&known_as).is_some() {
            return Err(err!(ObjectNotInPrerequisiteState, "{name} is not the table that this stream read before")
                .hint("It was dropped and made again. Start over with REFRESH ... FULL."));
        }
        let first = match (seen, options.start) {
            (Some(seen), _) => Some(seen + 1),
            (None, None) => None,
            (None, Some(Bound::Version(version))) => Some(version.min(latest + 1)),
            (None, Some(Bound::Millis(millis))) => {
                Some(block_on(table.timeline())?.at_or_after(millis).unwrap_or(latest + 1))
            }
        };
        flow.advance(known_as, digest([id]));
        flow.advance(read_to, latest.max(seen.unwrap_or(latest)));
        match first {
            None if options.reads_feed && !table.definition().records_changes() => {
                block_on(Feed::open(table, Bound::Version(latest), None))
            }
            None => block_on(stream::whole(table)),
            Some(first) if first > latest => Ok(Feed::empty(table)),
            Some(first) if options.reads_feed => block_on(Feed::open(table, Bound::Version(first), None)),
            Some(first) => block_on(stream::appended(table, &name, first - 1, options.on_change)),
        }
    }

    /// What a table has gained or lost, if the flow is to read that in its place.
    pub(super) fn stand_in(&mut self, opened: &Authorized) -> Result<Option<Relation>> {
        let Some(flow) = &mut self.flow else { return Ok(None) };
        let place = flow.found.tables.len();
        let Some((_, feed, side)) = flow.stand_in.take_if(|(index, ..)| *index == place) else { return Ok(None) };
        let (mut rows, _) = self.changes(opened, feed)?;
        let kind = rows.columns.split_off(rows.columns.len() - CHANGE_COLUMNS.len()).remove(0).value.expr;
        let kinds = if side == Side::Added { [INSERTED, POSTIMAGE] } else { [DELETED, PREIMAGE] };
        rows.filter(kind.in_list(kinds.map(|kind| string(kind).expr).into(), false)).map(Some)
    }
}
