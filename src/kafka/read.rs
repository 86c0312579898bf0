//! The committed records in a range of offsets.

use std::collections::{BTreeMap, HashSet};
use std::ops::{Range, RangeInclusive};

use futures::StreamExt;
use futures::stream::BoxStream;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;

use super::batch::{self, Batch};
use super::client::{READ_COMMITTED, topic_name, unanswered};
use super::link::{Attempt, check};
use super::{Brokers, Partition, Position, Record};
use crate::err;
use crate::error::Result;

/// The later ones know a topic only by its id.
const FETCH_VERSIONS: RangeInclusive<i16> = 4..=11;
const FETCH_BYTES: i32 = 1 << 20;
/// The records are known to be there, so there is little to wait for.
const FETCH_WAIT_MILLIS: i32 = 500;
/// A few bytes may unpack into very many records. Past this many, the rest of an answer is fetched again.
const RECORDS_AT_ONCE: usize = 100_000;

#[derive(Clone)]
pub struct Span {
    pub partition: Partition,
    pub offsets: Range<i64>,
    pub fails_on_loss: bool,
}

impl Brokers {
    /// Fails or warns, as the span says, since the broker no longer has its first offset.
    pub fn report_loss(&self, span: &Span, kept: Range<i64>) -> Result<()> {
        let (partition, wanted) = (&span.partition, span.offsets.start);
        let error = err!(
            ObjectNotInPrerequisiteState,
            "records were lost: offset {wanted} of {partition} is wanted, and the broker has {} to {}",
            kept.start,
            kept.end
        );
        if span.fails_on_loss {
            return Err(
                error.hint("Set failOnDataLoss => false to go on without them, or start over with REFRESH ... FULL.")
            );
        }
        (self.warn)(error.message);
        Ok(())
    }

    /// Where the committed records of each partition end. Some brokers list an offset inside their last batch, and give the
    /// true end only with a fetch.
    pub async fn ends(&self, partitions: &[Partition]) -> Result<Vec<i64>> {
        let listed = self.offsets(partitions, Position::Latest).await?;
        self.retrying(|| self.stable_offsets(partitions, &listed)).await
    }

    async fn stable_offsets(&self, partitions: &[Partition], listed: &[i64]) -> Attempt<Vec<i64>> {
        let mut stable = BTreeMap::new();
        for (leader, topics) in self.by_leader(partitions, |place| at(&partitions[place], listed[place], 1)).await? {
            // It asks for no bytes, so it is answered at once.
            let request = request(topics, 1).with_min_bytes(0);
            for topic in self.ask(&leader, &request, FETCH_VERSIONS).await?.responses {
                let sound = topic.partitions.iter().filter(|it| it.error_code == 0);
                let named = |index| Partition { topic: topic.topic.as_str().to_owned(), index };
                stable.extend(sound.map(|it| (named(it.partition_index), it.last_stable_offset)));
            }
        }
        Ok(partitions.iter().zip(listed).map(|(it, listed)| *stable.get(it).unwrap_or(listed).max(listed)).collect())
    }

    pub fn read(&self, span: Span) -> BoxStream<'static, Result<Vec<Record>>> {
        let step = |(brokers, mut span): (Self, Span)| async move {
            if span.offsets.is_empty() {
                return Ok(None);
            }
            let (records, next) = brokers.retrying(|| brokers.fetch(&span)).await?;
            span.offsets.start = next;
            Ok(Some((records, (brokers, span))))
        };
        futures::stream::try_unfold((self.clone(), span), step).boxed()
    }

    /// Some records from the span's start, and where to go on.
    async fn fetch(&self, span: &Span) -> Attempt<(Vec<Record>, i64)> {
        let Span { partition, offsets, .. } = span;
        let request =
            request([(partition.topic.as_str(), vec![at(partition, offsets.start, FETCH_BYTES)])], FETCH_BYTES);
        let request = request.with_min_bytes(1);
        let response = self.ask(&self.leader(partition).await?, &request, FETCH_VERSIONS).await?;
        check(response.error_code, partition)?;
        let mut answers = response.responses.into_iter().flat_map(|topic| topic.partitions);
        let answer = answers.find(|it| it.partition_index == partition.index).ok_or_else(|| unanswered(partition))?;
        if answer.error_code == ResponseError::OffsetOutOfRange.code() {
            let only = std::slice::from_ref(partition);
            let kept = self.offsets(only, Position::Earliest).await?[0]..self.offsets(only, Position::Latest).await?[0];
            if kept.start > offsets.start {
                return Ok(self.report_loss(span, kept.clone()).map(|()| (Vec::new(), kept.start))?);
            }
            // The log is shorter than it was a moment ago. The next refresh finds out where it stands.
            return Err(err!(IoError, "{partition} was cut back while it was being read").into());
        }
        check(answer.error_code, partition)?;
        match committed(answer, offsets) {
            Some((_, next)) if next <= offsets.start => Err(unanswered(partition)),
            Some(found) => Ok(found),
            None => {
                let error = err!(DataException, "{partition} has a damaged batch at or after offset {}", offsets.start);
                Err(error
                    .hint("A batch from before Kafka 0.11, or of more than 256 MiB, cannot be read either.")
                    .into())
            }
        }
    }
}

fn at(partition: &Partition, offset: i64, bytes: i32) -> FetchPartition {
    FetchPartition::default().with_partition(partition.index).with_fetch_offset(offset).with_partition_max_bytes(bytes)
}

fn request<'a>(topics: impl IntoIterator<Item = (&'a str, Vec<FetchPartition>)>, bytes: i32) -> FetchRequest {
    let topic = |(name, wanted)| FetchTopic::default().with_topic(topic_name(name)).with_partitions(wanted);
    let topics = topics.into_iter().map(topic).collect();
    FetchRequest::default()
        .with_max_wait_ms(FETCH_WAIT_MILLIS)
        .with_max_bytes(bytes)
        .with_isolation_level(READ_COMMITTED)
        .with_topics(topics)
}

/// A producer's batches are aborted from the offset that the broker lists, up to its next control batch.
fn committed(answer: PartitionData, offsets: &Range<i64>) -> Option<(Vec<Record>, i64)> {
    let (mut bytes, mut aborts) = (answer.records.unwrap_or_default(), answer.aborted_transactions.unwrap_or_default());
    let (mut records, mut next, mut aborting) = (Vec::new(), offsets.start, HashSet::new());
    while next < offsets.end
        && records.len() < RECORDS_AT_ONCE
        && let Some(batch) = batch::split(&mut bytes)
    {
        let batch = Batch::parse(batch)?;
        aborting.extend(aborts.extract_if(.., |it| it.first_offset <= batch.last_offset).map(|it| it.producer_id.0));
        if batch.is_control() {
            aborting.retain(|producer| Some(*producer) != batch.producer);
        } else if !batch.producer.is_some_and(|producer| aborting.contains(&producer)) {
            records.extend(batch.records()?.into_iter().filter(|record| (next..offsets.end).contains(&record.offset)));
        }
        next = next.max(batch.last_offset.saturating_add(1));
    }
    Some((records, next))
}
