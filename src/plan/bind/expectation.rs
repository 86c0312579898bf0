//! Expectations: one filter that counts the rows that break each condition, and drops them or fails where it says so.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;
use tarn_sql::ast::{Expectation, OnViolation};

use super::{Binder, Relation};
use crate::bail;
use crate::error::Result;
use crate::functions::{Kernel, Typed};
use crate::plan::engine::barrier;
use crate::plan::flow::Tally;

impl Binder {
    /// The rows that are kept. NULL breaks a condition, and a row for which `exempt` holds breaks none.
    pub fn expecting(
        &mut self,
        rows: Relation,
        dataset: &str,
        expectations: &[Expectation],
        exempt: Option<&Expr>,
    ) -> Result<Relation> {
        if expectations.is_empty() {
            return Ok(rows);
        }
        let mut conditions = Vec::new();
        for expectation in expectations {
            let holds = self.condition(&expectation.condition.ast, &rows.scope(), "EXPECT")?;
            let holds = exempt.into_iter().fold(holds, |holds, exempt| exempt.clone().or(holds));
            conditions.push(Typed::new(holds.is_true(), DataType::Boolean));
        }
        let failed = expectations.iter().map(|expectation| (expectation.name.clone(), AtomicU64::default())).collect();
        let tally = Arc::new(Tally { dataset: dataset.to_owned(), rows: 0.into(), dropped: 0.into(), failed });
        self.flow.iter_mut().for_each(|flow| flow.found.tallies.push(Arc::clone(&tally)));
        let actions: Vec<_> = expectations.iter().map(|expectation| expectation.on_violation).collect();
        let judge = Kernel::new("expect", DataType::Boolean, move |batch| {
            let mut kept = BooleanBuffer::new_set(batch.rows);
            for (index, (action, (name, failed))) in actions.iter().zip(&tally.failed).enumerate() {
                let holds = batch.full(index)?;
                let holds = holds.as_boolean();
                failed.fetch_add((holds.len() - holds.true_count()) as u64, Ordering::Relaxed);
                match action {
                    OnViolation::FailUpdate if holds.true_count() < holds.len() => {
                        bail!(CheckViolation, "a row violates expectation {name} of {}", tally.dataset)
                    }
                    OnViolation::DropRow => kept &= holds.values(),
                    OnViolation::Keep | OnViolation::FailUpdate => {}
                }
            }
            tally.rows.fetch_add(batch.rows as u64, Ordering::Relaxed);
            tally.dropped.fetch_add((batch.rows - kept.count_set_bits()) as u64, Ordering::Relaxed);
            Ok(Arc::new(BooleanArray::from(kept)))
        });
        let judge = judge.capturing(self.fresh_id("expect")).volatile().call(conditions);
        // It must see just the rows of its dataset, so no other condition may move past it in either direction.
        let fenced = |rows: Relation| Relation { plan: barrier::counting(rows.plan, &Arc::default()), ..rows };
        fenced(rows).filter(judge.expr).map(fenced)
    }

    /// The rows that [`Self::expecting`] once kept of these, without counting them again.
    pub fn once_expected(&mut self, mut rows: Relation, expectations: &[Expectation]) -> Result<Relation> {
        for expectation in expectations.iter().filter(|it| it.on_violation == OnViolation::DropRow) {
            let holds = self.condition(&expectation.condition.ast, &rows.scope(), "EXPECT")?;
            rows = rows.filter(holds)?;
        }
        Ok(rows)
    }
}
