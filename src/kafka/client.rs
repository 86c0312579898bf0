//! A cluster of brokers: which of them leads each partition, and trying again while one is down.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::ResponseError;
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::{ListOffsetsRequest, MetadataRequest, MetadataResponse, TopicName};
use kafka_protocol::protocol::StrBytes;
use parking_lot::Mutex;

use super::Partition;
use super::config::{Config, Options};
use super::link::{Attempt, Fault, Link, Request, check};
use crate::err;
use crate::error::{Error, Result};

pub(super) const READ_COMMITTED: i8 = 1;
const IDLE_LIMIT: Duration = Duration::from_secs(60);
const SHORTEST_WAIT: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Keeps connections open from one batch to the next.
#[derive(Default)]
pub struct Clients(Mutex<HashMap<Options, (Arc<Client>, Instant)>>);

struct Client {
    config: Config,
    idle: Mutex<Vec<Link>>,
    leaders: Mutex<BTreeMap<Partition, String>>,
}

/// One statement's way to a cluster.
#[derive(Clone)]
pub struct Brokers {
    client: Arc<Client>,
    patience: Duration,
    pub(super) warn: Arc<dyn Fn(String) + Send + Sync>,
}

#[derive(Clone, Copy)]
pub enum Position {
    Earliest,
    /// Where the first open transaction begins, or else the end.
    Latest,
    /// Of the first record at or after a time in milliseconds. -1 if there is none.
    Time(i64),
}

impl Clients {
    /// Reaches no broker yet. The options may have a `patience` of their own.
    pub fn get(
        &self,
        options: &Options,
        patience: Duration,
        warn: impl Fn(String) + Send + Sync + 'static,
    ) -> Result<Brokers> {
        let mut clients = self.0.lock();
        clients.retain(|_, (_, used)| used.elapsed() < IDLE_LIMIT);
        let client = match clients.get(options) {
            Some((client, _)) => Arc::clone(client),
            None => Arc::new(Client { config: options.config()?, idle: Mutex::default(), leaders: Mutex::default() }),
        };
        clients.insert(options.clone(), (Arc::clone(&client), Instant::now()));
        Ok(Brokers { patience: client.config.patience.unwrap_or(patience), client, warn: Arc::new(warn) })
    }
}

pub(super) fn topic_name(topic: &str) -> TopicName {
    TopicName(StrBytes::from_string(topic.to_owned()))
}

impl Brokers {
    pub(super) async fn retrying<T, Work: Future<Output = Attempt<T>>>(&self, work: impl Fn() -> Work) -> Result<T> {
        let (began, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let error = match work().await {
                Ok(outcome) => return Ok(outcome),
                Err(Fault::Lasting(error)) => return Err(error),
                Err(Fault::Passing(error)) => error,
            };
            self.client.leaders.lock().clear();
            self.client.idle.lock().clear();
            // A connection that has gone stale, or a leader that has moved, is put right by the first retry.
            if pause > FIRST_PAUSE {
                if began.elapsed() >= self.patience {
                    return Err(error);
                }
                (self.warn)(format!("{error}; trying again"));
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// For requests with small answers, so that a broker that says nothing does not outlast the patience.
    pub(super) async fn briefly<T>(&self, work: impl Future<Output = Attempt<T>>) -> Attempt<T> {
        let silent = |_| {
            Fault::Passing(err!(IoError, "the Kafka broker {} does not answer", self.client.config.servers.join(", ")))
        };
        tokio::time::timeout(self.patience.max(SHORTEST_WAIT), work).await.map_err(silent)?
    }

    pub(super) async fn ask<R: Request>(
        &self,
        address: &str,
        request: &R,
        versions: RangeInclusive<i16>,
    ) -> Attempt<R::Response> {
        let idle = self.client.idle.lock().extract_if(.., |link| link.address == address).next();
        let mut link = match idle {
            Some(link) => link,
            None => Link::open(address, &self.client.config).await?,
        };
        let response = link.ask(request, versions).await?;
        self.client.idle.lock().push(link);
        Ok(response)
    }

    async fn metadata(&self, topics: Option<&[String]>) -> Attempt<MetadataResponse> {
        let named = |topic: &String| MetadataRequestTopic::default().with_name(Some(topic_name(topic)));
        let request = MetadataRequest::default().with_topics(topics.map(|topics| topics.iter().map(named).collect()));
        let request = request.with_allow_auto_topic_creation(false);
        let connected = self.client.idle.lock().last().map(|link| link.address.clone());
        let mut outcome = Err(Fault::Lasting(err!(InvalidParameterValue, "no broker is given")));
        for address in connected.iter().chain(&self.client.config.servers) {
            outcome = self.briefly(self.ask(address, &request, 4..=8)).await;
            if !matches!(outcome, Err(Fault::Passing(_))) {
                break;
            }
        }
        outcome
    }

    async fn survey(&self, topics: Option<&[String]>) -> Attempt<Vec<Partition>> {
        let (metadata, mut found) = (self.metadata(topics).await?, Vec::new());
        for topic in metadata.topics.iter().filter(|it| topics.is_some() || (!it.is_internal && it.error_code == 0)) {
            let name = topic.name.as_ref().map_or("", |name| name.as_str());
            if topic.error_code == ResponseError::UnknownTopicOrPartition.code() {
                return Err(no_such_topic(name).into());
            }
            check(topic.error_code, format_args!("topic {name}"))?;
            for listed in &topic.partitions {
                let partition = Partition { topic: name.to_owned(), index: listed.partition_index };
                if let Some(leader) = metadata.brokers.iter().find(|broker| broker.node_id == listed.leader_id) {
                    let host = leader.host.as_str();
                    let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
                    self.client.leaders.lock().insert(partition.clone(), format!("{host}:{}", leader.port));
                }
                found.push(partition);
            }
        }
        if let Some(missing) = topics.into_iter().flatten().find(|topic| found.iter().all(|it| it.topic != **topic)) {
            return Err(no_such_topic(missing).into());
        }
        found.sort();
        found.dedup();
        Ok(found)
    }

    /// Those of some topics, or of all that are not internal.
    pub async fn partitions(&self, topics: Option<&[String]>) -> Result<Vec<Partition>> {
        self.retrying(|| self.survey(topics)).await
    }

    pub(super) async fn leader(&self, partition: &Partition) -> Attempt<String> {
        let known = || self.client.leaders.lock().get(partition).cloned();
        if known().is_none() && !self.survey(Some(std::slice::from_ref(&partition.topic))).await?.contains(partition) {
            return Err(err!(UndefinedObject, "Kafka has no {partition}").into());
        }
        known().ok_or_else(|| Fault::Passing(err!(IoError, "{partition} has no leader")))
    }

    /// The parts of a request about each partition, which is given by its place, by their leaders and topics.
    pub(super) async fn by_leader<'a, T>(
        &self,
        partitions: &'a [Partition],
        part: impl Fn(usize) -> T,
    ) -> Attempt<BTreeMap<String, BTreeMap<&'a str, Vec<T>>>> {
        let mut parts: BTreeMap<String, BTreeMap<&str, Vec<T>>> = BTreeMap::new();
        for (place, partition) in partitions.iter().enumerate() {
            let leader = self.leader(partition).await?;
            parts.entry(leader).or_default().entry(&partition.topic).or_default().push(part(place));
        }
        Ok(parts)
    }

    /// One for each partition.
    pub async fn offsets(&self, partitions: &[Partition], position: Position) -> Result<Vec<i64>> {
        let timestamp = match position {
            Position::Earliest => -2,
            Position::Latest => -1,
            Position::Time(millis) => millis.max(0),
        };
        self.retrying(|| self.briefly(self.list_offsets(partitions, timestamp))).await
    }

    async fn list_offsets(&self, partitions: &[Partition], timestamp: i64) -> Attempt<Vec<i64>> {
        let wanted = |place: usize| {
            ListOffsetsPartition::default().with_partition_index(partitions[place].index).with_timestamp(timestamp)
        };
        let mut found = BTreeMap::new();
        for (leader, topics) in self.by_leader(partitions, wanted).await? {
            let topic =
                |(name, wanted)| ListOffsetsTopic::default().with_name(topic_name(name)).with_partitions(wanted);
            let request = ListOffsetsRequest::default()
                .with_replica_id((-1).into())
                .with_isolation_level(READ_COMMITTED)
                .with_topics(topics.into_iter().map(topic).collect());
            for topic in self.ask(&leader, &request, 2..=5).await?.topics {
                for answer in topic.partitions {
                    let partition = Partition { topic: topic.name.as_str().to_owned(), index: answer.partition_index };
                    check(answer.error_code, &partition)?;
                    found.insert(partition, answer.offset);
                }
            }
        }
        let offset = |partition| found.get(partition).copied().filter(|offset| *offset >= 0 || timestamp >= 0);
        partitions.iter().map(|partition| offset(partition).ok_or_else(|| unanswered(partition))).collect()
    }
}

fn no_such_topic(name: &str) -> Error {
    err!(UndefinedObject, "Kafka has no topic {name}")
}

pub(super) fn unanswered(partition: &Partition) -> Fault {
    Fault::Passing(err!(IoError, "Kafka gave no answer for {partition}"))
}
