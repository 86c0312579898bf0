//! `read_kafka` and `TO KAFKA`: the one place that decides who may reach a broker.

use std::sync::Arc;
use std::time::Duration;

use tarn_catalog::{ConnectionKind, Namespace};
use tarn_sql::sqlparser::ast;

use super::call::{Argument, argument};
use super::{Binder, Relation, block_on, secret};
use crate::error::{Error, Result};
use crate::kafka::{self, Brokers, Options};
use crate::plan::flow::Backlog;
use crate::plan::kafka::{Selection, Sink, scan};
use crate::{bail, err};

const PATIENCE: Duration = Duration::from_secs(30);
/// A continuous stream tries again by itself, and its failures are to be seen soon.
const CONTINUOUS_PATIENCE: Duration = Duration::from_secs(3);

impl Binder {
    pub(super) fn read_kafka(&mut self, arguments: &[Argument], is_stream: bool) -> Result<Relation> {
        let (brokers, others) = self.brokers(arguments)?;
        let (selection, backlog) = (Selection::new(others, is_stream)?, Arc::<Backlog>::default());
        let only_columns = self.is_describing() || self.flow.as_ref().is_some_and(|flow| flow.is_rehearsal);
        if is_stream {
            self.streaming()?.found.backlogs.push(Arc::clone(&backlog));
        }
        let spans = match is_stream {
            _ if only_columns => Vec::new(),
            true => block_on(selection.unread(&brokers, self.streaming()?))?,
            false => block_on(selection.whole(&brokers))?,
        };
        self.note_unsteady("it reads Kafka");
        let rows = scan(brokers, spans, selection.has_headers, backlog)?;
        let relation = self.source(|rename| rows.into_plan("kafka", rename))?;
        if is_stream {
            self.streaming()?.found.streams.push(relation.plan.schema().field(0).name().clone());
        }
        Ok(relation)
    }

    pub fn sink(&mut self, given: &[ast::FunctionArg]) -> Result<Sink> {
        let (brokers, others) = self.brokers(&given.iter().map(argument).collect::<Result<Vec<_>>>()?)?;
        match others.iter().find(|(name, _)| name != "topic") {
            Some((name, _)) => Err(Error::unsupported(format_args!("the option {name} of a sink"))),
            None => Ok(Sink { brokers, topic: others.into_iter().next().map(|(_, topic)| topic) }),
        }
    }

    /// Also gives the options that are not the client's.
    fn brokers(&mut self, arguments: &[Argument]) -> Result<(Brokers, Vec<(String, String)>)> {
        let (mut options, mut others, mut seen) = (Options::default(), Vec::new(), Vec::new());
        for (name, value) in arguments {
            let Some(name) = name else {
                bail!(UndefinedFunction, "the options of Kafka must be named, as in subscribe => 't'")
            };
            let known = kafka::option_named(name);
            let name = known.map_or_else(|| name.to_lowercase(), str::to_owned);
            if seen.contains(&name) {
                bail!(InvalidParameterValue, "the option {name} is given more than once");
            }
            seen.push(name.clone());
            let text = match kafka::may_be_secret(&name).then(|| self.text_with_secret(value)).transpose()?.flatten() {
                Some(text) => text,
                None if kafka::is_confidential(&name) => return Err(secret::needed(&name)),
                None => self.text_argument(value)?,
            };
            if known.is_some() { drop(options.0.insert(name, text)) } else { others.push((name, text)) }
        }
        let connection = others.extract_if(.., |(name, _)| name == "connection").next();
        match connection {
            Some(_) if options.names_a_broker() => {
                bail!(InvalidParameterValue, "a connection has its own address and login, so give no other")
            }
            Some((_, name)) => {
                let connection = self.frame.find(Namespace::Connection, &[name])?;
                let stored = self.frame.connection_options(&connection, ConnectionKind::Kafka)?;
                options.0 = stored.into_iter().chain(options.0).collect();
            }
            None => self.frame.access().require_admin().map_err(|_| {
                err!(InsufficientPrivilege, "permission denied: only an admin may name a Kafka broker")
                    .hint("Give connection => 'name', of a connection on which you have USE CONNECTION.")
            })?,
        }
        self.seen.privileged_data |= self.frame.rights.id != self.frame.env.user.id;
        let patience =
            if self.flow.as_ref().is_some_and(|flow| flow.is_continuous) { CONTINUOUS_PATIENCE } else { PATIENCE };
        let trace = Arc::clone(&self.frame.env.trace);
        let warnings = self.flow.as_ref().map(|flow| Arc::clone(&flow.found.warnings)).unwrap_or_default();
        let warn = move |text: String| {
            warnings.lock().insert(text.clone());
            tracing::warn!("{text}");
            trace.inform(text);
        };
        Ok((self.frame.env.services.kafka.get(&options, patience, warn)?, others))
    }
}
