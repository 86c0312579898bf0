//! Which worker reads what. By rendezvous hashing each part of a file goes to the same worker every time, and a worker that
//! joins or leaves moves only its own share.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DesiredTaskCountHandler, DistributedLeafExec,
    RouteTasksEvent, RouteTasksEventResponse, RouteTasksHandler, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
    ScaleUpLeafNodeHandler, WorkerResolver,
};
use url::Url;

use super::roster::Member;
use crate::delta::file::total_size;
use crate::delta::scan::{ScanExec, Share};

/// With fewer files than this for each worker, whole files would fall unevenly.
const FILES_FOR_EACH: usize = 32;
const PART_BYTES: u64 = 4 << 20;
const MOST_PARTS: u64 = 64;
const HASHER: foldhash::quality::FixedState = foldhash::quality::FixedState::with_seed(0);

/// For one plan. Task n of each stage that has several runs on worker n.
#[derive(Clone)]
pub(super) struct Placement {
    members: Arc<[Member]>,
    least_bytes: u64,
}

impl Placement {
    pub fn new(members: Arc<[Member]>, least_bytes: u64) -> Self {
        Self { members, least_bytes }
    }

    /// The library would run a stage of one task on the endpoint, so a lone worker gets two.
    pub fn tasks(&self) -> usize {
        self.members.len().max(2)
    }

    /// It goes by the whole table, since a plan must not show which files a condition has skipped.
    pub fn is_large(&self, scan: &ScanExec) -> bool {
        total_size(scan.scan().index().files()) >= self.least_bytes
    }

    fn url(&self, task: usize) -> &Url {
        &self.members[task % self.members.len()].url
    }

    fn task_for(&self, key: impl Hash, tasks: usize) -> usize {
        let key = HASHER.hash_one(key);
        let weight = |task: &usize| HASHER.hash_one((key, self.url(*task).as_str(), task / self.members.len()));
        (0..tasks).max_by_key(weight).unwrap_or(0)
    }

    fn shares(&self, scan: &ScanExec, tasks: usize) -> Vec<BTreeMap<usize, Share>> {
        let splits = scan.scan().index().files().len() < FILES_FOR_EACH * tasks;
        let mut shares = vec![BTreeMap::<usize, Share>::new(); tasks];
        for (place, file) in scan.files() {
            let of = if splits { file.size().div_ceil(PART_BYTES).clamp(1, MOST_PARTS) as usize } else { 1 };
            for part in 0..of {
                let own = &mut shares[self.task_for((&file.key.path, part), tasks)];
                own.entry(place).or_insert(Share { parts: Vec::new(), of }).parts.push(part);
            }
        }
        shares
    }
}

impl WorkerResolver for Placement {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok((0..self.tasks()).map(|task| self.url(task).clone()).collect())
    }
}

#[async_trait]
impl DesiredTaskCountHandler for Placement {
    async fn handle(&self, event: DesiredTaskCountEvent<'_>) -> Option<Result<DesiredTaskCountEventResponse>> {
        let tasks = if self.is_large(event.plan.downcast_ref()?) { self.tasks() } else { 1 };
        Some(Ok(DesiredTaskCountEventResponse::desired(tasks)))
    }
}

impl ScaleUpLeafNodeHandler for Placement {
    fn handle(&self, event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
        let scan = event.plan.downcast_ref::<ScanExec>().filter(|_| event.task_count > 1)?;
        let variants = self.shares(scan, event.task_count).into_iter().map(|shares| scan.narrowed(shares));
        let leaf = DistributedLeafExec::try_new(Arc::clone(event.plan), variants);
        Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
    }
}

impl RouteTasksHandler for Placement {
    fn handle(&self, event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
        let mut first = 0;
        if event.task_count == 1 {
            first = rand::random_range(0..self.members.len());
            let by_its_table = event.plan.apply(|step| {
                let Some(scan) = step.downcast_ref::<ScanExec>() else { return Ok(TreeNodeRecursion::Continue) };
                first = self.task_for(scan.scan().location().url(), self.members.len());
                Ok(TreeNodeRecursion::Stop)
            });
            by_its_table.ok()?;
        }
        let urls = (first..first + event.task_count).map(|task| self.url(task).clone());
        Some(Ok(RouteTasksEventResponse::new(urls.collect())))
    }
}
