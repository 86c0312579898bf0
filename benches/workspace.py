"""Where the benchmarks keep things, and the programs that they need."""

import json
import os
import subprocess
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tarn"


def tarn_binary() -> Path:
    """The binary that TARN_BIN names, or else a fresh release build."""
    if named := os.environ.get("TARN_BIN"):
        if not Path(named).is_file():
            raise SystemExit(f"TARN_BIN is not a file: {named}")
        return Path(named)
    messages = output_of("cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics")
    return next(Path(path) for line in messages.splitlines() if (path := json.loads(line).get("executable")))


def extensions_python() -> Path:
    """A Python whose DuckDB is the version that DuckDB's extensions are packaged for."""
    venv = output_of(REPOSITORY / ".ci/venv", "bench-extensions", "benches/requirements-extensions.txt")
    return Path(venv) / "bin/python"


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, cwd=REPOSITORY, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def literal(path: Path) -> str:
    """A path as an SQL string."""
    return "'" + str(path).replace("'", "''") + "'"
