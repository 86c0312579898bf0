"""Apache Superset, through its REST API, as the demo's analyst: her row filter and mask must reach the chart.

Superset runs in this process, on a throw-away SQLite file.
"""

import logging
import os
import secrets
import sys
from contextlib import redirect_stdout
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benches.server import Server, serve
from benches.workspace import tarn_binary

# Superset's grains, and Tarn's word for each.
GRAINS = {"P1D": "day", "P1W": "week", "P1M": "month", "P3M": "quarter", "P1Y": "year"}
COUNT = {"expressionType": "SIMPLE", "aggregate": "COUNT", "column": {"column_name": "id"}, "label": "customers"}


class Superset:
    def __init__(self, folder: Path) -> None:
        settings = {
            "SECRET_KEY": secrets.token_hex(32),
            "SQLALCHEMY_DATABASE_URI": f"sqlite:///{folder}/superset.db",
            "WTF_CSRF_ENABLED": False,
            "TALISMAN_ENABLED": False,
        }
        (folder / "settings.py").write_text("".join(f"{name} = {value!r}\n" for name, value in settings.items()))
        os.environ.update(SUPERSET_HOME=str(folder), SUPERSET_CONFIG_PATH=str(folder / "settings.py"))
        logging.disable(logging.WARNING)
        # Superset reads its settings when it is imported.
        from flask_migrate import upgrade
        from superset.app import create_app

        app, password = create_app(), secrets.token_hex(16)
        with app.app_context(), redirect_stdout(None):
            upgrade()
            app.appbuilder.add_permissions(update_perms=True)
            security = app.appbuilder.sm
            security.sync_role_definitions()
            security.add_user("admin", "A", "Dmin", "admin@example.org", security.find_role("Admin"), password)
        self.client, self.headers = app.test_client(), dict[str, str]()
        login = self.call("POST", "security/login", username="admin", password=password, provider="db")
        self.headers["Authorization"] = f"Bearer {login['access_token']}"

    def call(self, method: str, path: str, /, **body: Any) -> Any:
        response = self.client.open(f"/api/v1/{path}", method=method, json=body or None, headers=self.headers)
        if response.status_code not in (200, 201):
            raise SystemExit(f"FAILED {method} {path}: {response.status_code} {response.text}")
        return response.json


def main() -> int:
    with TemporaryDirectory(prefix="tarn-tools-") as folder, serve(tarn_binary(), Path(folder), "--demo") as tarn:
        superset = Superset(Path(folder))
        database = _add_database(superset, tarn)
        dataset = _sync_dataset(superset, tarn, database)
        for grain in GRAINS:
            _draw_chart(superset, tarn, dataset, grain)
        query = "SELECT DISTINCT region, email FROM customers"
        rows = superset.call("POST", "sqllab/execute/", database_id=database, schema="sales", sql=query)["data"]
        _expect("SQL Lab is filtered and masked", rows, [{"region": "EU", "email": "***@example.org"}])
    return 0


def _add_database(superset: Superset, tarn: Server) -> int:
    cluster, _catalog = tarn.psql_line("eva").removeprefix("psql ").rsplit("/", 1)
    connection = {"database_name": "Tarn", "sqlalchemy_uri": f"{cluster}/shop"}
    superset.call("POST", "database/test_connection/", **connection)
    database = int(superset.call("POST", "database/", **connection)["id"])
    _expect("schemas are listed", "sales" in superset.call("GET", f"database/{database}/schemas/")["result"], True)
    tables = superset.call("GET", f"database/{database}/tables/?q=(schema_name:sales)")["result"]
    _expect("tables are listed", "customers" in [table["value"] for table in tables], True)
    preview = superset.call("GET", f"database/{database}/table_metadata/?name=customers&schema=sales")
    _expect("a table is described", preview["columns"][0]["type"], "BIGINT")
    return database


def _sync_dataset(superset: Superset, tarn: Server, database: int) -> int:
    dataset = int(superset.call("POST", "dataset/", database=database, schema="sales", table_name="customers")["id"])
    with tarn.connect() as admin:
        admin.execute("ALTER TABLE shop.sales.customers ADD COLUMN last_seen TIMESTAMP")
    superset.call("PUT", f"dataset/{dataset}/refresh")
    columns = superset.call("GET", f"dataset/{dataset}")["result"]["columns"]
    times = sorted(column["column_name"] for column in columns if column["is_dttm"])
    _expect("a sync finds a new column", times, ["joined", "last_seen"])
    return dataset


def _draw_chart(superset: Superset, tarn: Server, dataset: int, grain: str) -> None:
    axis = {"columnType": "BASE_AXIS", "sqlExpression": "joined", "label": "joined", "timeGrain": grain}
    period = {"col": "joined", "op": "TEMPORAL_RANGE", "val": "2000-01-01 : 2100-01-01"}
    query = {"columns": [axis, "region"], "metrics": [COUNT], "filters": [period], "orderby": [[COUNT, False]]}
    [chart] = superset.call("POST", "chart/data", datasource={"id": dataset, "type": "table"}, queries=[query])[
        "result"
    ]
    points = {
        (datetime.fromtimestamp(point["joined"] / 1000, UTC), point["region"], point["customers"])
        for point in chart["data"]
    }
    with tarn.connect() as admin:
        by_period = f"SELECT date_trunc('{GRAINS[grain]}', joined), region, count(*) FROM shop.sales.customers"
        expected = set(admin.execute(f"{by_period} WHERE region = 'EU' AND joined IS NOT NULL GROUP BY ALL"))
    _expect(f"a chart by {GRAINS[grain]} shows one region", points, expected)


def _expect(claim: str, found: object, expected: object) -> None:
    if found != expected or not found:
        raise SystemExit(f"FAILED {claim}: found {found}, expected {expected}")
    print(f"superset: {claim}")


if __name__ == "__main__":
    sys.exit(main())
