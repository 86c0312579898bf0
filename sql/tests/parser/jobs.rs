//! Jobs, schedules, watermarks and Kafka's options.

use std::time::Duration;

use tarn_sql::Statement;
use tarn_sql::ast::{Schedule, TaskWork};
use tarn_sql::sqlparser::ast::{SetExpr, TableFactor};

use crate::{bind, error, parsed, statement};

fn first_table(text: &str) -> TableFactor {
    bind!(Statement::Query(query) = statement(text));
    bind!(SetExpr::Select(mut select) = *query.body);
    select.from.remove(0).relation
}

#[test]
fn a_tasks_clauses_come_in_any_order_and_only_once() {
    let text =
        "CREATE JOB j TASK a AS $$SELECT 1; SELECT 2$$ TASK b TIMEOUT 1 HOUR RETRIES 2 AFTER a AS PIPELINE p FULL";
    bind!(Statement::CreateJob(job) = statement(text));
    assert_eq!(job.tasks[0].work, TaskWork::Sql("SELECT 1; SELECT 2".into()));
    assert_eq!((job.tasks[1].timeout, job.tasks[1].retries), (Some(Duration::from_hours(1)), Some((2, None))));
    assert!(error("CREATE JOB j TASK a RETRIES 1 RETRIES 2 AS 'SELECT 1'").to_string().contains("more than once"));
}

#[test]
fn a_schedule_stands_before_or_after_a_tables_clauses() {
    for clauses in ["COMMENT 'c' SCHEDULE EVERY 2 HOURS", "SCHEDULE REFRESH EVERY 2 HOURS COMMENT 'c'"] {
        bind!(Statement::CreateDataset(view) = statement(&format!("CREATE MATERIALIZED VIEW v {clauses} AS SELECT 1")));
        assert_eq!(view.body.ast.schedule, Some(Schedule::Every(Duration::from_hours(2))));
        assert_eq!(view.body.ast.clauses.comment.as_deref(), Some("c"));
    }
}

#[test]
fn watermark_is_an_alias_unless_a_delay_follows() {
    for from in [
        "STREAM(t) WATERMARK at DELAY OF INTERVAL 1 MINUTE e",
        "STREAM t e WATERMARK f(a, b) AS at DELAY OF INTERVAL '60' SECOND",
    ] {
        let table = first_table(&format!("SELECT 1 FROM {from}"));
        assert_eq!(tarn_sql::watermark_of(&table).unwrap().delay_micros, 60_000_000);
    }
    let table = first_table("SELECT 1 FROM t watermark JOIN STREAM(u) WATERMARK at DELAY OF INTERVAL 1 DAY ON true");
    assert_eq!(table.to_string(), "t watermark");
}

#[test]
fn a_password_that_is_written_out_stays_out_of_the_logged_text() {
    let text = parsed("SELECT * FROM read_kafka(subscribe => 'open', `kafka.sasl.password` => 'hunter2')").text;
    assert!(text.contains("open") && !text.contains("hunter2"), "{text}");
}
