//! Random histories of DML and upkeep, beside a list of rows. Every version must match, by time travel and by replaying
//! the change feed. `TARN_SEEDS` runs more of them.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tokio_postgres::Client;

use crate::server::{Server, rows, run};

const STEPS: usize = 30;
const PARTS: [Option<&str>; 6] =
    [Some("a b"), Some("x/y=%20:#?"), Some("żółw"), Some("2024-01-01 10:00:00"), Some("_+."), None];

#[derive(Clone, Debug, PartialEq)]
struct Row {
    id: i64,
    part: Option<&'static str>,
    n: i64,
}

type Test = Box<dyn Fn(&Row) -> bool>;

fn literal(part: Option<&str>) -> String {
    part.map_or("CAST(NULL AS STRING)".to_owned(), |part| format!("'{part}'"))
}

fn values(rows: &[Row]) -> String {
    rows.iter().map(|row| format!("({}, {}, {})", row.id, literal(row.part), row.n)).collect::<Vec<_>>().join(", ")
}

fn shown(rows: &[Row]) -> Vec<String> {
    sorted(rows.iter().map(|row| format!("{} {} {}", row.id, row.part.unwrap_or("NULL"), row.n)).collect())
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

struct History {
    random: StdRng,
    table: Vec<Row>,
    versions: BTreeMap<i64, Vec<Row>>,
}

impl History {
    fn part(&mut self) -> Option<&'static str> {
        *PARTS.choose(&mut self.random).unwrap()
    }

    /// Their ids differ from each other, but may be in the table already.
    fn new_rows(&mut self) -> Vec<Row> {
        let count = self.random.random_range(1..12);
        let ids = rand::seq::index::sample(&mut self.random, 40, count);
        ids.into_iter().map(|id| Row { id: id as i64, part: self.part(), n: self.random.random_range(0..5) }).collect()
    }

    fn condition(&mut self) -> (String, Test) {
        let (id, part) = (self.random.random_range(0..40), self.part());
        match self.random.random_range(0..5) {
            0 => (format!("id % 3 = {}", id % 3), Box::new(move |row| row.id % 3 == id % 3)),
            1 => (format!("id BETWEEN {id} AND {id} + 6"), Box::new(move |row| (id..=id + 6).contains(&row.id))),
            2 => (format!("part <=> {}", literal(part)), Box::new(move |row| row.part == part)),
            3 => {
                let differs = move |row: &Row| row.part.is_some() && part.is_some() && row.part != part && row.id < id;
                (format!("part <> {} AND id < {id}", literal(part)), Box::new(differs))
            }
            _ => (
                format!("id IN (SELECT id * 5 FROM range({}))", id / 5),
                Box::new(move |row| row.id % 5 == 0 && row.id / 5 < id / 5),
            ),
        }
    }

    /// A statement, whose effect the list has already had.
    fn change(&mut self) -> String {
        let ((condition, holds), new, part) = (self.condition(), self.new_rows(), self.part());
        match self.random.random_range(0..14) {
            0..=3 => {
                self.table.extend(new.clone());
                format!("INSERT INTO t VALUES {}", values(&new))
            }
            4 | 5 => {
                self.table.retain(|row| !holds(row));
                format!("DELETE FROM t WHERE {condition}")
            }
            6 | 7 => {
                self.table.iter_mut().filter(|row| holds(row)).for_each(|row| row.n += 1);
                format!("UPDATE t SET n = n + 1 WHERE {condition}")
            }
            8 => {
                self.table.iter_mut().filter(|row| holds(row)).for_each(|row| row.part = part);
                format!("UPDATE t SET part = {} WHERE {condition}", literal(part))
            }
            9 => {
                let new: Vec<_> = new.into_iter().map(|row| Row { part, ..row }).collect();
                self.table.retain(|row| row.part != part);
                self.table.extend(new.clone());
                format!("INSERT INTO t REPLACE WHERE part <=> {} VALUES {}", literal(part), values(&new))
            }
            10 => {
                self.table.clone_from(&new);
                format!("INSERT OVERWRITE t VALUES {}", values(&new))
            }
            _ => self.merge(&new),
        }
    }

    fn merge(&mut self, source: &[Row]) -> String {
        let before = std::mem::take(&mut self.table);
        for row in &before {
            match source.iter().find(|given| given.id == row.id) {
                Some(given) if given.n == 0 => {}
                Some(given) => self.table.push(given.clone()),
                None if row.n > 4 => {}
                None => self.table.push(row.clone()),
            }
        }
        self.table.extend(source.iter().filter(|given| before.iter().all(|row| row.id != given.id)).cloned());
        format!(
            "MERGE INTO t USING (VALUES {}) AS s(id, part, n) ON t.id = s.id WHEN MATCHED AND s.n = 0 THEN DELETE
             WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT * WHEN NOT MATCHED BY SOURCE AND t.n > 4 THEN DELETE",
            values(source)
        )
    }

    fn step(&mut self) -> String {
        match self.random.random_range(0..20) {
            0 => "OPTIMIZE t".to_owned(),
            1 => "OPTIMIZE t ZORDER BY (id, n)".to_owned(),
            2 => "REORG TABLE t APPLY (PURGE)".to_owned(),
            3 => "VACUUM t".to_owned(),
            4 | 5 => {
                let version = self.random.random_range(0..self.versions.len() as i64);
                self.table = self.versions[&version].clone();
                format!("RESTORE t TO VERSION AS OF {version}")
            }
            6 | 7 => format!("BEGIN; {}; {}; {}; COMMIT", self.change(), self.change(), self.change()),
            8 => format!("BEGIN; {}; OPTIMIZE t; {}; COMMIT", self.change(), self.change()),
            9 => {
                let (kept, table) = (self.change(), self.table.clone());
                let undone = self.change();
                self.table = table;
                format!("BEGIN; {kept}; SAVEPOINT s; {undone}; ROLLBACK TO s; COMMIT")
            }
            _ => self.change(),
        }
    }
}

async fn check_versions(client: &Client, history: &History, seed: u64) {
    let mut replayed = Vec::new();
    for (version, expected) in &history.versions {
        let travelled = rows(client, &format!("SELECT * FROM t VERSION AS OF {version}")).await;
        assert_eq!(sorted(travelled), shown(expected), "seed {seed}, version {version}");
        let changes = |kinds| {
            format!("SELECT id, part, n FROM table_changes('t', {version}, {version}) WHERE _change_type IN ({kinds})")
        };
        replayed.extend(rows(client, &changes("'insert', 'update_postimage'")).await);
        for gone in rows(client, &changes("'delete', 'update_preimage'")).await {
            let place = replayed.iter().position(|row| *row == gone);
            replayed.swap_remove(
                place.unwrap_or_else(|| panic!("seed {seed}: version {version} removes {gone}, which was not there")),
            );
        }
        assert_eq!(sorted(replayed.clone()), shown(expected), "seed {seed}, the feed up to version {version}");
    }
}

async fn play(seed: u64, vectors: bool) {
    let mut server = Server::start().await;
    let client = server.admin().await;
    let layout = if seed % 3 == 2 { "" } else { "PARTITIONED BY (part)" };
    let mapping = if seed % 2 == 1 { "name" } else { "none" };
    let create = format!(
        "CREATE TABLE t (id BIGINT, part STRING, n BIGINT) {layout} TBLPROPERTIES (delta.enableChangeDataFeed = true,
         delta.enableDeletionVectors = {vectors}, delta.columnMapping.mode = '{mapping}', delta.checkpointInterval = 4)"
    );
    run(&client, &create).await;
    let mut history =
        History { random: StdRng::seed_from_u64(seed), table: Vec::new(), versions: BTreeMap::from([(0, Vec::new())]) };
    for _ in 0..STEPS {
        let sql = history.step();
        run(&client, &sql).await;
        assert_eq!(sorted(rows(&client, "SELECT * FROM t").await), shown(&history.table), "seed {seed}, after {sql}");
        let latest: i64 = rows(&client, "SELECT version FROM (DESCRIBE HISTORY t LIMIT 1)").await[0].parse().unwrap();
        // An OPTIMIZE in a transaction that has not written yet commits on its own, and changes no row.
        let unchanged = history.versions.values().next_back().unwrap().clone();
        history.versions.extend((history.versions.len() as i64..latest).map(|version| (version, unchanged.clone())));
        history.versions.insert(latest, history.table.clone());
    }
    server.restart().await;
    let client = server.admin().await;
    check_versions(&client, &history, seed).await;
    run(&client, "SET spark.databricks.delta.retentionDurationCheck.enabled = false").await;
    run(&client, "VACUUM t RETAIN 0 HOURS").await;
    assert_eq!(sorted(rows(&client, "SELECT * FROM t").await), shown(&history.table), "seed {seed}, after VACUUM");
    assert_eq!(rows(&client, "SELECT count(*) FROM t").await, [history.table.len().to_string()]);
}

#[tokio::test]
async fn every_version_matches_the_model_when_files_are_rewritten() {
    for seed in 0..crate::count_from("TARN_SEEDS", 3) {
        play(seed, false).await;
    }
}

#[tokio::test]
async fn every_version_matches_the_model_with_deletion_vectors() {
    for seed in 0..crate::count_from("TARN_SEEDS", 3) {
        play(1000 + seed, true).await;
    }
}
