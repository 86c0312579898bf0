//! Setting and listing schedules. The session's scheduler follows them.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{Change, Id, Object, Schedule, Timestamp, Timing};
use tarn_sql::ast::{self, ScheduleChange};

use super::Cx;
use crate::error::Result;
use crate::plan::Frame;
use crate::system::rows;
use crate::{bail, schedule};

/// The caller has checked MANAGE, or has just made the object. The same timing again changes nothing.
pub(super) fn set(cx: &mut Cx, id: Id, given: &ast::Schedule) -> Result<()> {
    let object = Arc::clone(cx.catalog.object(id)?);
    let timing = match given {
        ast::Schedule::Every(period) => Timing::Every(*period),
        ast::Schedule::Cron { expression, time_zone } => Timing::Cron {
            expression: expression.clone(),
            time_zone: time_zone.clone().unwrap_or_else(|| cx.frame.context.time_zone.to_string()),
        },
        ast::Schedule::Continuous(_) if object.as_job().is_some() => {
            bail!(InvalidObjectDefinition, "a job cannot be continuous; give it EVERY or CRON")
        }
        ast::Schedule::Continuous(pause) => Timing::Continuous(*pause),
    };
    schedule::check(&timing)?;
    if object.schedule.as_ref().is_some_and(|old| old.timing == timing) {
        return Ok(());
    }
    let is_paused = object.schedule.as_ref().is_some_and(|old| old.is_paused);
    cx.change(Change::SetSchedule {
        id,
        schedule: Some(Box::new(Schedule { timing, is_paused, since: Timestamp::now() })),
    })
}

pub(super) fn alter(cx: &mut Cx, object: &Object, change: &ScheduleChange) -> Result<()> {
    if let Some(pipeline) = cx.catalog.pipeline_of(object) {
        bail!(WrongObjectType, "{} follows the schedule of {}", object.name, cx.catalog.object_name(pipeline));
    }
    let schedule = match (change, object.schedule.as_deref()) {
        (ScheduleChange::Set(given), _) => return set(cx, object.id, given),
        (_, None) => bail!(ObjectNotInPrerequisiteState, "{} has no schedule", cx.catalog.object_name(object)),
        (ScheduleChange::Drop, _) => None,
        (ScheduleChange::Pause, Some(old)) => Some(Schedule { is_paused: true, ..old.clone() }),
        (ScheduleChange::Resume, Some(old)) if !old.is_paused => return Ok(()),
        // What was due meanwhile is not made up for.
        (ScheduleChange::Resume, Some(old)) => {
            Some(Schedule { is_paused: false, ..schedule::fired(old, Timestamp::now()) })
        }
    };
    cx.change(Change::SetSchedule { id: object.id, schedule: schedule.map(Box::new) })
}

pub(super) fn show(frame: &Frame) -> Result<RecordBatch> {
    let catalog = &frame.env.catalog;
    let scheduled = catalog.objects().filter_map(|object| Some((object, object.schedule.as_deref()?)));
    let visible = scheduled.filter(|(object, _)| frame.access().can_see(object));
    let mut found: Vec<_> =
        visible.map(|(object, it)| (catalog.full_name(object), object.object_type().keyword(), it)).collect();
    found.sort_by(|(first, ..), (second, ..)| first.cmp(second));
    let found = found.into_iter().map(|(name, kind, it)| {
        json!([name.to_string(), kind, schedule::spelt(&it.timing), it.is_paused, schedule::next(it)])
    });
    rows::of("name STRING, type STRING, schedule STRING, is_paused BOOLEAN, next_run TIMESTAMP", found)
}
