"""dbt-postgres builds the project in examples/dbt, and builds it again after its seeds have changed."""

import json
import shutil
from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest

from benches.workspace import REPOSITORY, output_of
from database import succeed


@pytest.fixture
def project(tmp_path):
    return shutil.copytree(REPOSITORY / "examples/dbt", tmp_path / "dbt", ignore=shutil.ignore_patterns("target"))


@pytest.fixture
def dbt(database, project):
    program = Path(output_of(REPOSITORY / ".ci/venv", "dbt", "examples/dbt/requirements.txt"), "bin/dbt")
    at = database.address
    login = {"PGHOST": at.hostname, "PGPORT": str(at.port), "PGUSER": at.username, "PGPASSWORD": at.password}
    places = ["--project-dir", project, "--profiles-dir", project]
    return lambda *command: succeed(program, "--no-use-colors", *command, *places, PGDATABASE=database.name, **login)


def edit(seed, old, new):
    assert old in seed.read_text()
    seed.write_text(seed.read_text().replace(old, new))


def test_the_project_is_built_rebuilt_and_documented(database, project, dbt):
    rows = database.admin.rows
    assert "PASS=13 WARN=0 ERROR=0" in dbt("build")
    assert rows("SELECT name, orders, spent FROM analytics.customers ORDER BY id") == [
        ("Ada O'Neill", 2, Decimal("25.50")),
        ('Smith, "Bo"', 1, Decimal("40.00")),
        ("CORP\\chen", 0, 0),
    ]

    edit(project / "seeds/raw_customers.csv", "standard,2024-01-02", "gold,2024-02-01")
    edit(project / "seeds/raw_orders.csv", "3,2,2024-01-06,12.25,false", "5,3,2024-01-07,1.00,true")
    edit(project / "seeds/raw_orders.csv", "40.00,true", "40.00,false\n6,3,2024-01-08,2.00,true")
    edit(project / "models/daily_revenue.sql", "as revenue", "as revenue, count(*) as orders")
    assert "PASS=13 WARN=0 ERROR=0" in dbt("build")
    assert rows("SELECT * FROM analytics.daily_revenue ORDER BY ordered_on") == [
        (date(2024, 1, 5), Decimal("25.50"), None),
        (date(2024, 1, 7), 1, 1),
        (date(2024, 1, 8), 2, 1),
    ]
    assert rows("SELECT id FROM analytics.order_status WHERE status = 'open' ORDER BY id") == [(3,), (4,)]
    history = "SELECT {}, dbt_valid_to IS NULL FROM analytics.{} ORDER BY id, dbt_valid_from"
    assert rows(history.format("tier", "customer_history WHERE id = 2")) == [("standard", False), ("gold", True)]
    assert rows(history.format("id", "order_history WHERE id IN (3, 4)")) == [(3, False), (4, False), (4, True)]

    dbt("docs", "generate")
    documented = json.loads((project / "target/catalog.json").read_text())["nodes"]
    assert len(documented) == 8
    assert documented["model.shop.paid_orders"]["metadata"]["type"] == "VIEW"
    customers = documented["model.shop.customers"]
    assert customers["metadata"]["comment"] == "Each customer's orders, summed."
    assert customers["columns"]["tier"] == {"name": "tier", "index": 3, "type": "text", "comment": "Gold or standard."}

    assert "PASS=13 WARN=0 ERROR=0" in dbt("build", "--full-refresh")
    assert rows("SELECT count(orders) FROM analytics.daily_revenue") == [(3,)]
    leftovers = "SELECT table_name FROM information_schema.tables WHERE table_name LIKE '%dbt%'"
    assert rows(leftovers) == []
