//! When a schedule is next due.

use std::time::Duration;

use chrono::{DateTime, FixedOffset, TimeZone};
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};
use tarn_catalog::{Schedule, Timestamp, Timing};

use crate::error::Result;
use crate::types::Zone;
use crate::{bail, err};

const UNIX_FIELDS: usize = 5;
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_PERIOD: Duration = Duration::from_hours(24 * 3660);

/// Refuses a timing that is not valid, or would never be due.
pub fn check(timing: &Timing) -> Result<()> {
    match timing {
        Timing::Every(period) if !(SHORTEST_PERIOD..=LONGEST_PERIOD).contains(period) => {
            bail!(InvalidParameterValue, "EVERY takes from one second to ten years")
        }
        Timing::Cron { expression, .. } if after(timing, Timestamp::now())?.is_none() => {
            bail!(InvalidParameterValue, "the cron expression '{expression}' has no time in the future")
        }
        _ => Ok(()),
    }
}

/// It may be in the past. `None` for a schedule that is paused, continuous or over.
pub fn next(schedule: &Schedule) -> Option<Timestamp> {
    after(&schedule.timing, schedule.since).ok().flatten().filter(|_| !schedule.is_paused)
}

/// The schedule once it has started something at `now`, which stands for all the times that were due.
pub fn fired(schedule: &Schedule, now: Timestamp) -> Schedule {
    let since = match schedule.timing {
        Timing::Every(period) => Timestamp(now.0 - (now.0 - schedule.since.0) % micros(period).max(1)),
        _ => now,
    };
    Schedule { since, ..schedule.clone() }
}

/// As SQL has it after the word SCHEDULE, if that can say it.
pub fn spelt(timing: &Timing) -> String {
    let quoted = |text| tarn_sql::quote_string(text, &tarn_sql::Syntax::spark());
    match timing {
        Timing::Every(period) => format!("EVERY {}", spelt_period(*period)),
        Timing::Cron { expression, time_zone } => {
            format!("CRON {} AT TIME ZONE {}", quoted(expression), quoted(time_zone))
        }
        Timing::Continuous(None) => "CONTINUOUS".to_owned(),
        Timing::Continuous(Some(pause)) => format!("TRIGGER ON UPDATE AT MOST EVERY INTERVAL {}", spelt_period(*pause)),
    }
}

pub fn spelt_period(period: Duration) -> String {
    let units = [("DAY", 86_400_000), ("HOUR", 3_600_000), ("MINUTE", 60_000), ("SECOND", 1000)];
    let millis = period.as_millis();
    let (unit, size) = units.into_iter().find(|(_, size)| millis.is_multiple_of(*size)).unwrap_or(("MILLISECOND", 1));
    format!("{} {unit}{}", millis / size, if millis == size { "" } else { "S" })
}

fn micros(period: Duration) -> i64 {
    i64::try_from(period.as_micros()).unwrap_or(i64::MAX)
}

fn after(timing: &Timing, time: Timestamp) -> Result<Option<Timestamp>> {
    Ok(match timing {
        Timing::Every(period) => time.0.checked_add(micros(*period)).map(Timestamp),
        Timing::Cron { expression, time_zone } => match (cron(expression)?, Zone::parse(time_zone)?) {
            (cron, Zone::Named(zone)) => occurrence(&cron, &zone, time),
            (cron, Zone::Fixed(east)) => FixedOffset::east_opt(east).and_then(|zone| occurrence(&cron, &zone, time)),
        },
        Timing::Continuous(_) => None,
    })
}

/// Quartz counts the days of the week from 1 for Sunday, and Unix from 0.
fn cron(expression: &str) -> Result<Cron> {
    let parser = CronParser::builder()
        .seconds(Seconds::Optional)
        .year(Year::Optional)
        .alternative_weekdays(expression.split_whitespace().count() > UNIX_FIELDS)
        .sloppy_ranges(true)
        .fixed_time_rule(FixedTimeRule::NoWildcard);
    parser.build().parse(expression).map_err(|error| {
        err!(InvalidParameterValue, "the cron expression '{expression}' is not valid: {error}")
            .hint("Its fields are second, minute, hour, day of month, month and day of week: '0 30 2 * * ?'.")
    })
}

fn occurrence<Z: TimeZone>(cron: &Cron, zone: &Z, time: Timestamp) -> Option<Timestamp> {
    let start = DateTime::from_timestamp_secs(time.0.div_euclid(1_000_000))?.with_timezone(zone);
    cron.iter_after(start).map(|next| Timestamp(next.timestamp_micros())).find(|next| *next > time)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Timestamp {
        Timestamp(DateTime::parse_from_rfc3339(text).unwrap().timestamp_micros())
    }

    /// Each run is found from the stored schedule alone, as after a restart, and starts a moment late.
    fn runs(expression: &str, from: &str, expected: &[&str]) {
        let timing = Timing::Cron { expression: expression.into(), time_zone: "America/New_York".into() };
        let mut schedule = Schedule { timing, is_paused: false, since: at(from) };
        for time in expected {
            assert_eq!(next(&schedule), Some(at(time)), "{expression} at {time}");
            schedule = fired(&schedule, Timestamp(at(time).0 + 20_000));
        }
    }

    #[test]
    fn a_time_that_the_clocks_skip_runs_when_they_have_moved() {
        runs("0 30 2 * * ?", "2027-03-13T12:00:00-05:00", &["2027-03-14T03:00:00-04:00", "2027-03-15T02:30:00-04:00"]);
    }

    #[test]
    fn a_time_that_the_clocks_repeat_runs_once() {
        runs("0 30 1 * * ?", "2027-11-06T12:00:00-04:00", &["2027-11-07T01:30:00-04:00", "2027-11-08T01:30:00-05:00"]);
        // The server came back in the repeated hour, and made up for the first 01:30.
        runs("0 30 1 * * ?", "2027-11-07T01:10:00-05:00", &["2027-11-08T01:30:00-05:00"]);
    }

    #[test]
    fn every_hour_follows_the_clock_through_both_changes() {
        let autumn = ["2027-11-07T01:15:00-04:00", "2027-11-07T01:15:00-05:00", "2027-11-07T02:15:00-05:00"];
        runs("0 15 * * * ?", "2027-11-07T00:30:00-04:00", &autumn);
        runs("0 15 * * * ?", "2027-03-14T00:30:00-05:00", &["2027-03-14T01:15:00-05:00", "2027-03-14T03:15:00-04:00"]);
    }

    #[test]
    fn quartz_and_unix_number_the_days_of_the_week_in_their_own_ways() {
        for monday in ["0 0 6 ? * 2", "0 0 6 ? * MON", "0 6 * * 1", "0 0 6 ? * 2 2027"] {
            runs(monday, "2027-01-01T00:00:00-05:00", &["2027-01-04T06:00:00-05:00"]);
        }
        runs(
            "0 0/20 9 L * ?",
            "2027-02-01T00:00:00-05:00",
            &["2027-02-28T09:00:00-05:00", "2027-02-28T09:20:00-05:00"],
        );
    }

    #[test]
    fn missed_times_give_one_run_and_a_period_does_not_drift() {
        let hourly = Schedule {
            timing: Timing::Every(Duration::from_hours(1)),
            is_paused: false,
            since: at("2027-01-01T00:10:00Z"),
        };
        assert_eq!(next(&fired(&hourly, at("2027-01-01T05:30:00Z"))), Some(at("2027-01-01T06:10:00Z")));
    }
}
