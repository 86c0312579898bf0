//! The options of `read_kafka` that choose partitions and offsets.

use std::collections::BTreeMap;

use regex::Regex;

use crate::error::{Error, Result};
use crate::kafka::{Brokers, Partition, Position, Span};
use crate::plan::files::Reading;
use crate::plan::flow::Flow;
use crate::{bail, err};

/// So that a continuous stream commits as it works through a backlog.
const USUAL_PORTION: i64 = 1_000_000;
const WITHOUT_EFFECT: [&str; 4] = ["groupidprefix", "kafkaconsumer.polltimeoutms", "minpartitions", "maxtriggerdelay"];

enum Topics {
    Named(Vec<String>),
    Matching(Regex),
    Assigned(BTreeMap<String, Vec<i32>>),
}

enum Edge {
    All(Position),
    Each(BTreeMap<String, BTreeMap<i32, i64>>),
}

pub struct Selection {
    topics: Topics,
    start: Edge,
    end: Edge,
    fails_on_loss: bool,
    portion: i64,
    pub has_headers: bool,
}

impl Selection {
    pub fn new(options: Vec<(String, String)>, is_stream: bool) -> Result<Self> {
        let mut given = Reading::with_options(options)?;
        let (fails_on_loss, has_headers) = (given.flag("failondataloss")?, given.flag("includeheaders")?);
        let mut take = |name: &str| given.options.remove(&name.to_lowercase());
        let topics = match (take("subscribe"), take("subscribePattern"), take("assign")) {
            (Some(list), None, None) => Topics::Named(list.split(',').map(|topic| topic.trim().to_owned()).collect()),
            (None, Some(pattern), None) => Topics::Matching(
                Regex::new(&format!("^(?:{pattern})$"))
                    .map_err(|_| invalid("subscribePattern", "a regular expression"))?,
            ),
            (None, None, Some(json)) => Topics::Assigned(
                serde_json::from_str(&json).map_err(|_| invalid("assign", r#"like {"topic": [0, 1]}"#))?,
            ),
            _ => bail!(InvalidParameterValue, "read_kafka needs one of subscribe, subscribePattern and assign"),
        };
        let start = Edge::new("starting", take("startingOffsets"), take("startingTimestamp"))?;
        let end = Edge::new("ending", take("endingOffsets"), take("endingTimestamp"))?;
        let portion = take("maxOffsetsPerTrigger").map_or(Ok(USUAL_PORTION), |count| count.parse()).ok();
        let portion =
            portion.filter(|count| *count > 0).ok_or_else(|| invalid("maxOffsetsPerTrigger", "above zero"))?;
        if let Some(name) = given.options.keys().find(|name| !WITHOUT_EFFECT.contains(&name.as_str())) {
            return Err(Error::unsupported(format_args!("the option {name} of read_kafka")));
        }
        match (&start, &end) {
            (_, Some(_)) if is_stream => {
                bail!(InvalidParameterValue, "a stream has no endingOffsets or endingTimestamp")
            }
            (Some(Edge::All(Position::Latest)), _) if !is_stream => {
                bail!(InvalidParameterValue, "a query cannot start at the latest offsets")
            }
            (_, Some(Edge::All(Position::Earliest))) => {
                bail!(InvalidParameterValue, "a query cannot end at the earliest offsets")
            }
            _ => {}
        }
        Ok(Self {
            topics,
            start: start.unwrap_or(Edge::All(if is_stream { Position::Latest } else { Position::Earliest })),
            end: end.unwrap_or(Edge::All(Position::Latest)),
            fails_on_loss: fails_on_loss != Some(false),
            portion,
            has_headers: has_headers == Some(true),
        })
    }

    /// Each partition with all the offsets that the broker has.
    async fn kept(&self, brokers: &Brokers) -> Result<Vec<Span>> {
        let partitions = match &self.topics {
            Topics::Named(topics) => brokers.partitions(Some(topics)).await?,
            Topics::Matching(pattern) => {
                brokers.partitions(None).await?.into_iter().filter(|it| pattern.is_match(&it.topic)).collect()
            }
            Topics::Assigned(topics) => {
                let pairs = topics.iter().flat_map(|(topic, indexes)| indexes.iter().map(move |index| (topic, *index)));
                let unique = std::collections::BTreeSet::from_iter(pairs);
                unique.into_iter().map(|(topic, index)| Partition { topic: topic.clone(), index }).collect()
            }
        };
        let starts = brokers.offsets(&partitions, Position::Earliest).await?;
        let ends = brokers.ends(&partitions).await?;
        let offsets = starts.into_iter().zip(ends).map(|(start, end)| start..end.max(start));
        let span = |(partition, offsets)| Span { partition, offsets, fails_on_loss: self.fails_on_loss };
        Ok(partitions.into_iter().zip(offsets).map(span).collect())
    }

    /// What a query reads.
    pub async fn whole(&self, brokers: &Brokers) -> Result<Vec<Span>> {
        let mut spans = self.kept(brokers).await?;
        let (starts, ends) = (self.start.offsets(brokers, &spans).await?, self.end.offsets(brokers, &spans).await?);
        for (span, (start, end)) in spans.iter_mut().zip(starts.into_iter().zip(ends)) {
            start_at(brokers, span, start)?;
            span.offsets.end = span.offsets.end.min(end);
        }
        Ok(spans)
    }

    /// What a flow has not read yet. Its new positions are noted.
    pub async fn unread(&self, brokers: &Brokers, flow: &mut Flow) -> Result<Vec<Span>> {
        let source = format!("kafka {}", flow.found.backlogs.len() - 1);
        let key = |span: &Span| format!("{source} {} {}", span.partition.index, span.partition.topic);
        let mut spans = self.kept(brokers).await?;
        let starts = match flow.position(&source) {
            None => self.start.offsets(brokers, &spans).await?,
            Some(_) => spans.iter().map(|span| flow.position(&key(span)).unwrap_or(span.offsets.start)).collect(),
        };
        spans.iter_mut().zip(starts).try_for_each(|(span, start)| start_at(brokers, span, start))?;
        let length = |span: &Span| i128::from(span.offsets.end - span.offsets.start);
        let (waiting, portion): (i128, _) = (spans.iter().map(length).sum(), i128::from(self.portion));
        for span in &mut spans {
            if flow.is_continuous && waiting > portion {
                span.offsets.end =
                    span.offsets.start + (length(span) * portion / waiting).max(1).min(length(span)) as i64;
            }
            flow.advance(key(span), span.offsets.end);
        }
        flow.advance(source.clone(), 1);
        flow.found
            .backlogs
            .last()
            .into_iter()
            .for_each(|backlog| backlog.count(i64::try_from(waiting).unwrap_or(i64::MAX)));
        Ok(spans)
    }
}

/// An offset beyond the end is that of a topic which was deleted and made again.
fn start_at(brokers: &Brokers, span: &mut Span, start: i64) -> Result<()> {
    let kept = span.offsets.clone();
    span.offsets.start = start;
    if !(kept.start..=kept.end).contains(&start) {
        brokers.report_loss(span, kept.clone())?;
        span.offsets = kept;
    }
    Ok(())
}

impl Edge {
    fn new(side: &str, offsets: Option<String>, time: Option<String>) -> Result<Option<Self>> {
        Ok(Some(match (offsets, time) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => bail!(InvalidParameterValue, "give {side}Offsets or {side}Timestamp, not both"),
            (None, Some(time)) => {
                let millis =
                    time.parse().map_err(|_| invalid(&format!("{side}Timestamp"), "milliseconds since 1970"))?;
                Self::All(Position::Time(millis))
            }
            (Some(word), None) if word.eq_ignore_ascii_case("earliest") => Self::All(Position::Earliest),
            (Some(word), None) if word.eq_ignore_ascii_case("latest") => Self::All(Position::Latest),
            (Some(json), None) => Self::Each(serde_json::from_str(&json).map_err(|_| {
                invalid(&format!("{side}Offsets"), r#"earliest, latest, or like {"topic": {"0": 23}}"#)
            })?),
        }))
    }

    async fn offsets(&self, brokers: &Brokers, kept: &[Span]) -> Result<Vec<i64>> {
        let partitions: Vec<_> = kept.iter().map(|span| span.partition.clone()).collect();
        let given = match self {
            Self::All(Position::Earliest) => vec![-2; kept.len()],
            Self::All(Position::Latest) => vec![-1; kept.len()],
            Self::All(time) => brokers.offsets(&partitions, *time).await?,
            Self::Each(listed) => {
                let offset =
                    |it: &Partition| listed.get(&it.topic)?.get(&it.index).copied().filter(|offset| *offset >= -2);
                let missing = |it| {
                    err!(InvalidParameterValue, "the offsets give none for {it}")
                        .hint("-2 is the earliest, and -1 the latest.")
                };
                partitions.iter().map(|it| offset(it).ok_or_else(|| missing(it))).collect::<Result<_>>()?
            }
        };
        let settled = |(offset, span): (i64, &Span)| match (offset, self) {
            (-2, _) => span.offsets.start,
            (..0, _) => span.offsets.end,
            // The record may be newer than the look at the ends.
            (_, Self::All(_)) => offset.min(span.offsets.end),
            _ => offset,
        };
        Ok(given.into_iter().zip(kept).map(settled).collect())
    }
}

fn invalid(option: &str, expected: &str) -> Error {
    err!(InvalidParameterValue, "the option {option} must be {expected}")
}
