//! A hash join that spills. If the build side fits in memory, DataFusion's join gets it. If not, both sides go to disk
//! in buckets by key, and each pair of buckets is joined in the same way.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::{BatchCoalescer, take_record_batch};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, JoinType, Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SpillFile, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::utils::evaluate_expressions_to_arrays;
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::limit::LimitStream;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::{Plan, Rows, read_twice, source, start, stream};
use crate::error::Error;

const BUCKETS: usize = 16;
/// A bucket that is too large after this many rounds is made of a few keys, which no split would part.
const MOST_ROUNDS: u64 = 3;
const TABLE_BYTES_PER_ROW: usize = 32;

/// NOT IN must know of a NULL in any bucket.
pub(super) fn can_split(join: &HashJoinExec) -> bool {
    !join.null_aware
}

/// The output for each partition of the probe side, until that partition takes it.
type Outputs = Shared<BoxFuture<'static, Result<Arc<[Mutex<Option<Rows>>]>, Error>>>;

/// For a join whose partitions share one build side.
#[derive(Default)]
pub(super) struct BuildSide(OnceLock<Outputs>);

impl BuildSide {
    pub fn join(
        &self,
        step: &Plan,
        partition: usize,
        context: Arc<TaskContext>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Rows> {
        let job = Job { step: Arc::clone(step), context, metrics: metrics.clone(), round: 0 };
        let (outputs, own) = match job.join()?.partition_mode() {
            PartitionMode::Partitioned => (job.outputs(partition, partition..partition + 1), 0),
            _ => {
                let probes = 0..step.properties().partitioning.partition_count();
                (self.0.get_or_init(|| job.outputs(0, probes)).clone(), partition)
            }
        };
        let rows = async move { outputs.await?[own].lock().take().ok_or_else(read_twice) };
        let rows = stream(step.schema(), futures::stream::once(rows).try_flatten());
        Ok(Box::pin(LimitStream::new(rows, 0, step.fetch(), BaselineMetrics::new(&ExecutionPlanMetricsSet::new(), 0))))
    }
}

#[derive(Clone)]
struct Job {
    step: Plan,
    context: Arc<TaskContext>,
    metrics: ExecutionPlanMetricsSet,
    round: u64,
}

impl Job {
    fn join(&self) -> Result<&HashJoinExec> {
        self.step.downcast_ref().ok_or_else(|| internal_datafusion_err!("{} is not a hash join", self.step.name()))
    }

    fn outputs(self, build: usize, probes: std::ops::Range<usize>) -> Outputs {
        let outputs = async move {
            let (join, context) = (self.join()?, &self.context);
            let build = join.left().execute(build, Arc::clone(context))?;
            let probes = probes.map(|probe| join.right().execute(probe, Arc::clone(context))).collect::<Result<_>>()?;
            Ok(self.run(build, probes).await?.into_iter().map(|rows| Mutex::new(Some(rows))).collect())
        };
        outputs.boxed().shared()
    }

    /// Gives an output for each of `probes`.
    fn run(self, mut build: Rows, probes: Vec<Rows>) -> BoxFuture<'static, Result<Vec<Rows>>> {
        let work = async move {
            let consumer = MemoryConsumer::new("a join").with_can_spill(self.round < MOST_ROUNDS);
            let (memory, mut counter) =
                (consumer.register(self.context.memory_pool()), RecordBatchMemoryCounter::default());
            let (schema, mut held) = (build.schema(), Vec::new());
            while let Some(batch) = build.try_next().await? {
                // The join copies the batches into one.
                let fits = memory.try_grow(2 * counter.count_batch(&batch) + batch.num_rows() * TABLE_BYTES_PER_ROW);
                held.push(Ok(batch));
                if fits.is_err() && self.round < MOST_ROUNDS {
                    let rest =
                        futures::stream::once(async move { drop(memory) }).filter_map(|()| async { None }).chain(build);
                    return self.run_in_buckets(stream(schema, futures::stream::iter(held).chain(rest)), probes).await;
                }
                fits?;
            }
            let join = self.join()?;
            // From its first batch on, the join counts the memory itself.
            let held = futures::stream::iter(held).inspect(move |_| _ = memory.free());
            let sides = vec![
                source(Arc::clone(&schema), vec![stream(schema, held)], None)?,
                source(join.right().schema(), probes, join.right().properties().output_ordering().cloned())?,
            ];
            let copy = join
                .builder()
                .reset_state()
                .with_partition_mode(PartitionMode::CollectLeft)
                .with_new_children(sides)?;
            start(&copy.build()?, &self.context, &self.metrics)
        };
        work.boxed()
    }

    async fn run_in_buckets(self, build: Rows, probes: Vec<Rows>) -> Result<Vec<Rows>> {
        let join = self.join()?;
        let (build_keys, probe_keys): (Vec<_>, Vec<_>) = join.on().iter().cloned().unzip();
        // The build side comes first: scans on the other wait for its keys.
        let build = Arc::new(self.clone().split(build, build_keys).await?);
        let tasks = probes.into_iter().map(|probe| SpawnedTask::spawn(self.clone().split(probe, probe_keys.clone())));
        let probes = try_join_all(tasks.map(|task| async { task.await.map_err(Error::from)? }));
        let probes: Arc<[Buckets]> = probes.await?.into();
        use JoinType::{Inner, Right, RightAnti, RightMark, RightSemi};
        // Such a join promises to leave each row in its partition. Any other must meet all of a bucket's rows at once.
        let keeps_partitions = matches!(join.join_type(), Inner | Right | RightSemi | RightAnti | RightMark);
        let output = |partition: usize| {
            let (own, buckets) = match keeps_partitions {
                true => (partition..partition + 1, (0..BUCKETS).step_by(1)),
                false => (0..probes.len(), (partition..BUCKETS).step_by(probes.len())),
            };
            let (job, build, probes) =
                (Self { round: self.round + 1, ..self.clone() }, Arc::clone(&build), Arc::clone(&probes));
            let joined = futures::stream::iter(buckets).then(move |bucket| {
                let sides = (read(std::slice::from_ref(&build), bucket), read(&probes[own.clone()], bucket));
                let job = job.clone();
                async move {
                    Ok::<_, DataFusionError>(futures::stream::iter(job.run(sides.0?, vec![sides.1?]).await?).flatten())
                }
            });
            stream(self.step.schema(), joined.try_flatten())
        };
        let outputs = (0..probes.len()).map(output).collect();
        // The steps above may count on the order of the probe side, which the split has lost.
        let Some(order) = self.step.properties().output_ordering().filter(|_| self.round == 0) else {
            return Ok(outputs);
        };
        let sort = SortExec::new(order.clone(), source(self.step.schema(), outputs, None)?);
        start(&sort.with_preserve_partitioning(true), &self.context, &self.metrics)
    }

    async fn split(self, mut rows: Rows, keys: Vec<Arc<dyn PhysicalExpr>>) -> Result<Buckets> {
        let disk = SpillManager::new(self.context.runtime_env(), SpillMetrics::new(&self.metrics, 0), rows.schema());
        let mut files = (0..BUCKETS).map(|_| disk.create_in_progress_file("a join")).collect::<Result<Vec<_>>>()?;
        while let Some(batch) = rows.try_next().await? {
            let (mut hashes, mut members) = (vec![0; batch.num_rows()], vec![Vec::new(); BUCKETS]);
            let seed = RandomState::with_seed(0x7461_726e + self.round);
            create_hashes(&evaluate_expressions_to_arrays(&keys, &batch)?, &seed, &mut hashes)?;
            (0..).zip(hashes).for_each(|(row, hash): (u32, u64)| members[(hash >> 32) as usize % BUCKETS].push(row));
            for (file, members) in files.iter_mut().zip(members).filter(|(_, members)| !members.is_empty()) {
                file.append_batch(&take_record_batch(&batch, &UInt32Array::from(members))?)?;
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(Buckets { files: files.iter_mut().map(|file| file.finish()).collect::<Result<_>>()?, disk })
    }
}

/// One partition of one side, on disk.
struct Buckets {
    disk: SpillManager,
    /// `None` for a bucket without rows.
    files: Vec<Option<Arc<dyn SpillFile>>>,
}

/// One bucket's rows from some partitions, in batches of a usual size again.
fn read(partitions: &[Buckets], bucket: usize) -> Result<Rows> {
    const BATCH_ROWS: usize = 8192;
    let schema = Arc::clone(partitions.first().ok_or_else(read_twice)?.disk.schema());
    let open = |part: &Buckets| Some(part.disk.read_spill_as_stream_unbuffered(part.files[bucket].clone()?, None));
    let pieces =
        futures::stream::iter(partitions.iter().filter_map(open).collect::<Result<Vec<_>>>()?).flatten().fuse();
    let state = (pieces, BatchCoalescer::new(Arc::clone(&schema), BATCH_ROWS));
    let batches = futures::stream::try_unfold(state, |(mut pieces, mut whole)| async move {
        while !whole.has_completed_batch() {
            let Some(piece): Option<RecordBatch> = pieces.try_next().await? else {
                whole.finish_buffered_batch()?;
                break;
            };
            whole.push_batch(piece)?;
        }
        Ok(whole.next_completed_batch().map(|batch| (batch, (pieces, whole))))
    });
    Ok(stream(schema, batches))
}
