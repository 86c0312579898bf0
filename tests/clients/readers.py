"""Other engines' views of a Delta table, as rows of Python values."""

from importlib.resources import files

import duckdb
import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder

EVERYTHING = "SELECT * FROM t"


def read_with_deltalake(folder, query=EVERYTHING, version=None, storage_options=None):
    table = DeltaTable(folder, version=version, storage_options=storage_options)
    return _rows(QueryBuilder().register("t", table).execute(query).read_all())


def read_with_duckdb(folder, query=EVERYTHING, version=None):
    extension = files("duckdb_extension_delta") / f"extensions/v{duckdb.__version__}/delta.duckdb_extension"
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.load_extension(str(extension))
        connection.execute("SET TimeZone = 'UTC'")
        pinned = "" if version is None else f", VERSION {version}"
        connection.execute(f"ATTACH '{folder}' AS t (TYPE delta{pinned})")
        return _rows(connection.execute(query).to_arrow_table())


def changes_with_deltalake(folder, start, columns):
    return _rows(pa.table(DeltaTable(folder).load_cdf(starting_version=start).read_all()).select(columns))


def _rows(table):
    return [tuple(row.values()) for row in pa.table(table).to_pylist(maps_as_pydicts="strict")]
