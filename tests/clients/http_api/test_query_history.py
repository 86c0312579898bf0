"""The Query History API."""

import pytest
from databricks.sdk.errors import InvalidParameterValue
from databricks.sdk.service.sql import (
    ExecuteStatementRequestOnWaitTimeout,
    QueryFilter,
    QueryStatementType,
    QueryStatus,
    TimeRange,
)

from database import ENDLESS


def history(caller, **filters):
    return caller.sdk.query_history.list(filter_by=QueryFilter(**filters), max_results=1000).res or []


def texts(queries):
    return [query.query_text for query in queries]


def test_a_statement_is_in_the_history_under_its_id(admin, tarn):
    tarn.run("CREATE TABLE t AS SELECT * FROM range(3)")
    sent = admin.succeed("SELECT * FROM t").statement_id
    [query] = admin.sdk.query_history.list(filter_by=QueryFilter(statement_ids=[sent]), include_metrics=True).res
    assert (query.query_id, query.query_text, query.user_name) == (sent, "SELECT * FROM t", "admin")
    assert (query.status, query.statement_type) == (QueryStatus.FINISHED, QueryStatementType.SELECT)
    assert (query.rows_produced, query.metrics.rows_read_count) == (3, 3)
    assert str(query.user_id) == admin.sdk.current_user.me().id


def test_filters_by_status_user_and_time(admin, ana):
    ana.succeed("SELECT 1")
    ana.fail("TABLE missing")
    ana.send(ENDLESS, wait_timeout="1s", on_wait_timeout=ExecuteStatementRequestOnWaitTimeout.CANCEL)
    ana.succeed("SELECT 2")
    hers = history(admin, user_ids=[int(ana.sdk.current_user.me().id)], warehouse_ids=["any"])
    assert texts(hers) == ["SELECT 2", ENDLESS, "TABLE missing", "SELECT 1"]
    cancelled, failed = history(ana, statuses=[QueryStatus.FAILED, QueryStatus.CANCELED])
    assert (cancelled.status, failed.status) == (QueryStatus.CANCELED, QueryStatus.FAILED)
    assert "missing" in failed.error_message
    last = hers[0].query_start_time_ms
    assert history(ana, query_start_time_range=TimeRange(start_time_ms=last)) == hers[:1]
    assert history(ana, query_start_time_range=TimeRange(end_time_ms=last - 1)) == hers[1:]


def test_a_statement_that_does_not_parse_is_there_too(ana):
    sent = ana.execute("SELEC 1").statement_id
    assert [query.status for query in history(ana, statement_ids=[sent])] == [QueryStatus.FAILED]


def test_pages_go_from_the_newest_back(ana):
    sent = [ana.succeed(f"SELECT {n}").statement_id for n in range(5)]
    pages = [ana.sdk.query_history.list(max_results=2)]
    ana.succeed("SELECT 'later'")
    while pages[-1].has_next_page:
        pages.append(ana.sdk.query_history.list(max_results=2, page_token=pages[-1].next_page_token))
    assert [[query.query_id for query in page.res] for page in pages] == [sent[:2:-1], sent[2:0:-1], sent[:1]]
    with pytest.raises(InvalidParameterValue):
        ana.sdk.query_history.list(page_token="bm8")


def test_a_user_sees_only_their_own(admin, ana):
    theirs = admin.succeed("SELECT 'secret'").statement_id
    ana.succeed("SELECT 1")
    assert texts(history(ana)) == ["SELECT 1"]
    assert history(ana, statement_ids=[theirs]) == []
    assert history(ana, user_ids=[int(admin.sdk.current_user.me().id)]) == []


def test_a_password_is_not_in_the_history(admin, ana):
    sent = admin.succeed(f"ALTER USER {ana.name} PASSWORD 'a secret password'").statement_id
    [query] = history(admin, statement_ids=[sent])
    assert "secret" not in repr(query)
