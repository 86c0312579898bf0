//! Running plans on workers, with `datafusion-distributed`.
//!
//! On an endpoint, `planner` takes a finished plan, policies and all, and finds the parts of it that can travel. The
//! library cuts each into stages. `placement` deals out the files, `roster` knows who is there, and `dispatch` runs the
//! part. Each task goes over a `link` as a `parcel`, which `codec` packs. The `worker` unpacks it and runs it as a `task`.
//!
//! Nothing here knows of users or names. A worker trusts whoever has the cluster's secret (`trust`).

mod codec;
mod dispatch;
mod link;
mod parcel;
mod placement;
mod planner;
mod reshape;
mod roster;
mod task;
mod trust;
mod worker;

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;

pub use self::planner::{Workers, WorkersConfig};
pub use self::trust::Secret;
pub use self::worker::Worker;

type Plan = Arc<dyn ExecutionPlan>;
