"""The Pipelines API: updates are started, followed and stopped."""

import pytest
from databricks.sdk.errors import BadRequest, NotFound, PermissionDenied
from databricks.sdk.service.pipelines import PipelineState, UpdateInfoState

from own_server import eventually

COUNTED = "CREATE MATERIALIZED VIEW counted AS SELECT count(*) AS n FROM range(${rows}) WHERE random() < 2;"
ENDS = {UpdateInfoState.COMPLETED, UpdateInfoState.FAILED, UpdateInfoState.CANCELED}


@pytest.fixture
def create(admin, tarn, tmp_path):
    """Makes a pipeline, and returns its id."""

    def create(name="p", source=COUNTED, rows=3):
        (file := tmp_path / f"{name}.sql").write_text(source)
        tarn.run(f"CREATE PIPELINE {name} FROM '{file}' WITH ('rows' = '{rows}')")
        [found] = admin.sdk.pipelines.list_pipelines(filter=f"name LIKE 'main.{admin.schema}.{name}'")
        return found.pipeline_id

    return create


def state_of(caller, pipeline, update):
    return caller.sdk.pipelines.get_update(pipeline, update).update.state


def run_update(caller, pipeline, **options):
    update = caller.sdk.pipelines.start_update(pipeline, **options).update_id
    eventually(lambda: state_of(caller, pipeline, update) in ENDS)
    return caller.sdk.pipelines.get_update(pipeline, update).update


def test_pipelines_are_listed_and_described(admin, create, tmp_path):
    ids = [create(name) for name in "pqr"]
    listed = admin.sdk.pipelines.list_pipelines(filter=f"name LIKE '%{admin.schema}%'", max_results=2)
    assert [found.pipeline_id for found in listed] == ids
    pipeline = admin.sdk.pipelines.get(ids[0])
    assert (pipeline.name, pipeline.state) == (f"main.{admin.schema}.p", PipelineState.IDLE)
    assert (pipeline.spec.schema, pipeline.spec.configuration) == (admin.schema, {"rows": "3"})
    assert pipeline.spec.libraries[0].file.path.endswith(str(tmp_path / "p.sql"))


def test_an_update_runs_and_is_listed_with_those_that_sql_started(admin, tarn, create):
    pipelines, pipeline = admin.sdk.pipelines, create()
    first = run_update(admin, pipeline)
    assert (first.state, first.full_refresh, tarn.column("TABLE counted")) == (UpdateInfoState.COMPLETED, False, [3])
    tarn.run("REFRESH PIPELINE p")
    last = run_update(admin, pipeline, full_refresh=True, validate_only=False)
    newer = pipelines.list_updates(pipeline, max_results=2)
    older = pipelines.list_updates(pipeline, max_results=2, page_token=newer.next_page_token)
    assert (newer.updates[0], older.updates, older.next_page_token) == (last, [first], None)
    assert [(it.state, it.full_refresh) for it in newer.updates] == [(first.state, True), (first.state, False)]
    latest = pipelines.get(pipeline).latest_updates
    assert [it.update_id for it in latest] == [it.update_id for it in newer.updates + older.updates]
    assert admin.sdk.tables.get(f"main.{admin.schema}.counted").pipeline_id == pipeline


def test_a_failed_update_says_why_in_its_events(admin, create):
    pipeline = create(source="CREATE MATERIALIZED VIEW v AS SELECT * FROM missing;")
    update = run_update(admin, pipeline)
    assert update.state == UpdateInfoState.FAILED
    events = list(admin.sdk.pipelines.list_pipeline_events(pipeline))
    assert {event.origin.update_id for event in events} == {update.update_id}
    assert (events[0].level.value, "missing" in events[0].error.exceptions[0].message) == ("ERROR", True)
    assert list(admin.sdk.pipelines.list_pipeline_events(pipeline, max_results=1)) == events


def test_stop_cancels_the_running_update_and_those_that_wait(admin, create):
    pipelines, pipeline = admin.sdk.pipelines, create(rows=10**12)
    running = pipelines.start_update(pipeline).update_id
    try:
        eventually(lambda: state_of(admin, pipeline, running) == UpdateInfoState.RUNNING)
        waiting = pipelines.start_update(pipeline).update_id
        assert state_of(admin, pipeline, waiting) == UpdateInfoState.QUEUED
        assert pipelines.get(pipeline).state == PipelineState.RUNNING
    finally:
        stopped = pipelines.stop(pipeline).result()
    assert stopped.state == PipelineState.IDLE
    assert [state_of(admin, pipeline, update) for update in [running, waiting]] == [UpdateInfoState.CANCELED] * 2


def test_what_cannot_be_heeded_is_refused(admin, tarn, create):
    pipelines, pipeline = admin.sdk.pipelines, create()
    run_update(admin, pipeline)
    for options in [{"validate_only": True}, {"refresh_selection": ["counted"]}]:
        with pytest.raises(BadRequest):
            pipelines.start_update(pipeline, **options)
    with pytest.raises(BadRequest):
        list(pipelines.list_pipeline_events(pipeline, filter="level = 'ERROR'"))
    with pytest.raises(NotFound):
        pipelines.get_update(pipeline, "missing")
    with pytest.raises(BadRequest):
        pipelines.delete(pipeline, cascade=False)
    assert tarn.column("TABLE counted") == [3]


def test_a_deleted_pipeline_takes_its_tables_along(admin, tarn, create):
    pipeline = create()
    run_update(admin, pipeline)
    admin.sdk.pipelines.delete(pipeline)
    assert tarn.error("TABLE counted")[0] == "42P01"
    with pytest.raises(NotFound):
        admin.sdk.pipelines.get(pipeline)


def test_who_may_refresh_a_pipeline_sees_neither_its_source_nor_its_events(ana, tarn, create):
    pipelines, pipeline = ana.sdk.pipelines, create()
    assert list(pipelines.list_pipelines()) == []
    with pytest.raises(NotFound):
        pipelines.start_update(pipeline)
    tarn.run(f"GRANT REFRESH ON PIPELINE p TO {ana.name}")
    assert run_update(ana, pipeline).state == UpdateInfoState.COMPLETED
    spec = pipelines.get(pipeline).spec
    assert not spec.libraries
    assert not spec.configuration
    with pytest.raises(PermissionDenied):
        list(pipelines.list_pipeline_events(pipeline))
    with pytest.raises(PermissionDenied):
        pipelines.delete(pipeline)
