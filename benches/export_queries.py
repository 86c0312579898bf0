"""Prints the 22 TPC-H queries as JSON, from DuckDB's tpch extension. Runs under `extensions_python`.

TPC-H is a benchmark of the Transaction Processing Performance Council. Its queries are not kept in this repository,
and figures measured with them here are not comparable to published TPC-H results.
"""

import json
from importlib.resources import files

import duckdb


def main() -> None:
    extension = files("duckdb_extension_tpch") / f"extensions/v{duckdb.__version__}/tpch.duckdb_extension"
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.load_extension(str(extension))
        queries = connection.execute("SELECT query_nr, query FROM tpch_queries() ORDER BY query_nr").fetchall()
    print(json.dumps({f"Q{number}": text.strip().removesuffix(";") for number, text in queries}))


if __name__ == "__main__":
    main()
