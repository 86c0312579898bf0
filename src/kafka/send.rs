//! Appending records, each at least once.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use kafka_protocol::messages::ProduceRequest;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};

use super::batch::Draft;
use super::client::{topic_name, unanswered};
use super::link::{Attempt, REQUEST_TIMEOUT, check};
use super::{Brokers, Partition, Record};
use crate::error::Result;

/// Well under the megabyte that brokers take by default.
const BATCH_BYTES: usize = 256 << 10;
const MOST_UNSENT_BYTES: usize = 16 << 20;
const ALL_REPLICAS: i16 = -1;

pub struct Sender {
    brokers: Brokers,
    /// How many partitions each topic has.
    widths: HashMap<String, u32>,
    unsent: BTreeMap<Partition, Draft>,
    unsent_bytes: usize,
    /// Picks the partition of records without a key, and moves on with each batch.
    turn: u32,
}

impl Sender {
    pub fn new(brokers: Brokers) -> Self {
        Self { brokers, widths: HashMap::new(), unsent: BTreeMap::new(), unsent_bytes: 0, turn: rand::random() }
    }

    pub async fn push(&mut self, topic: &str, index: Option<i32>, record: &Record) -> Result<()> {
        if !self.widths.contains_key(topic) {
            let width = self.brokers.partitions(Some(&[topic.to_owned()])).await?.len();
            self.widths.insert(topic.to_owned(), width as u32);
        }
        let hash = record.key.as_deref().map_or(self.turn, |key| murmur2(key) & 0x7fff_ffff);
        let partition =
            Partition { topic: topic.to_owned(), index: index.unwrap_or((hash % self.widths[topic]).cast_signed()) };
        let parts = [&record.key, &record.value].into_iter().chain(record.headers.iter().map(|(_, value)| value));
        let size: usize = parts.flatten().map(Bytes::len).sum();
        let is_full = self.unsent.get(&partition).is_some_and(|draft| draft.body.len() + size > BATCH_BYTES);
        if is_full || self.unsent_bytes > MOST_UNSENT_BYTES {
            self.flush().await?;
        }
        self.unsent.entry(partition).or_default().push(record);
        self.unsent_bytes += size;
        Ok(())
    }

    /// When this returns, all replicas have all that was pushed.
    pub async fn flush(&mut self) -> Result<()> {
        (self.unsent_bytes, self.turn) = (0, self.turn.wrapping_add(1));
        for (partition, draft) in std::mem::take(&mut self.unsent) {
            let batch = draft.finish(chrono::Utc::now().timestamp_millis());
            self.brokers.retrying(|| produce(&self.brokers, &partition, batch.clone())).await?;
        }
        Ok(())
    }
}

async fn produce(brokers: &Brokers, partition: &Partition, batch: Bytes) -> Attempt<()> {
    let data = PartitionProduceData::default().with_index(partition.index).with_records(Some(batch));
    let topic = TopicProduceData::default().with_name(topic_name(&partition.topic)).with_partition_data(vec![data]);
    let request = ProduceRequest::default()
        .with_transactional_id(None)
        .with_acks(ALL_REPLICAS)
        .with_timeout_ms(REQUEST_TIMEOUT.as_millis() as i32)
        .with_topic_data(vec![topic]);
    let response = brokers.ask(&brokers.leader(partition).await?, &request, 3..=8).await?;
    let answer = response.responses.into_iter().flat_map(|topic| topic.partition_responses).next();
    check(answer.ok_or_else(|| unanswered(partition))?.error_code, partition)
}

/// With the seed of Java's client.
fn murmur2(key: &[u8]) -> u32 {
    const FACTOR: u32 = 0x5bd1_e995;
    let (words, rest) = key.as_chunks::<4>();
    let mut hash = 0x9747_b28c ^ key.len() as u32;
    for word in words {
        let word = u32::from_le_bytes(*word).wrapping_mul(FACTOR);
        hash = hash.wrapping_mul(FACTOR) ^ (word ^ (word >> 24)).wrapping_mul(FACTOR);
    }
    if !rest.is_empty() {
        hash = (hash ^ rest.iter().rfold(0, |word, byte| (word << 8) | u32::from(*byte))).wrapping_mul(FACTOR);
    }
    hash = (hash ^ (hash >> 13)).wrapping_mul(FACTOR);
    hash ^ (hash >> 15)
}
