"""The command line."""

import argparse
import sys

from benches import catalog, tpch, zorder
from benches.workspace import tarn_binary


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="benches/run",
        description="Measures Tarn and prints a Markdown report. A wrong answer fails the run.",
        epilog="TARN_BIN names the binary to measure; without it, a release build is made. "
        "Data and Python packages are kept under ${XDG_CACHE_HOME:-~/.cache}/tarn.",
    )
    parser.add_argument(
        "benchmark",
        nargs="?",
        choices=["tpch", "zorder", "catalog"],
        default="tpch",
        help="tpch (the default) times the 22 queries beside DuckDB and DataFusion; "
        "zorder counts the files that look-ups read after OPTIMIZE ZORDER BY; "
        "catalog times psql's \\d and JDBC's getColumns beside PostgreSQL",
    )
    parser.add_argument("--scale", type=float, default=1.0, help="TPC-H's scale factor (default: 1)")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each tpch query; the best counts (default: 3)")
    parser.add_argument("--tables", type=int, default=2000, help="tables that catalog creates (default: 2000)")
    arguments = parser.parse_args()
    if not arguments.scale > 0 or arguments.rounds < 1 or arguments.tables < 1:
        parser.error("--scale, --rounds and --tables must be above zero")

    binary = tarn_binary()
    if arguments.benchmark == "tpch":
        faults = tpch.run(binary, arguments.scale, arguments.rounds)
    elif arguments.benchmark == "catalog":
        faults = catalog.run(binary, arguments.tables)
    else:
        faults = zorder.run(binary, arguments.scale)
    for fault in faults:
        print(f"FAILED {fault}", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
