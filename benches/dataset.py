"""The tables of TPC-H and TPC-DS, written as Delta tables by delta-rs, and their queries."""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.dataset
from deltalake import write_deltalake

from benches.report import progress
from benches.worker import Worker
from benches.workspace import CACHE, extensions_python


@dataclass(frozen=True)
class Dataset:
    name: str
    title: str
    write_parquet: Callable[[float, Path], None]

    def tables(self, scale: float) -> dict[str, Path]:
        """Each table's folder. They are generated once, and no benchmark may change them."""
        folder = CACHE / self.name / f"scale-{scale:g}"
        if not folder.exists():
            self._generate(scale, folder)
        return {table.name: table for table in sorted(folder.iterdir()) if table.is_dir()}

    def queries(self, only: tuple[str, ...] = ()) -> dict[str, str]:
        """Each query's text by its name, with the specification's validation parameters."""
        with Worker.start("benches.extensions", extensions_python()) as worker:
            queries: dict[str, str] = worker.call("queries", self.name)
        if unknown := [name for name in only if name not in queries]:
            raise SystemExit(f"{self.title} has no query {', '.join(unknown)}: its queries are Q1 to Q{len(queries)}")
        return {name: queries[name] for name in only or queries}

    def _generate(self, scale: float, folder: Path) -> None:
        progress(f"Generating {self.title} at scale {scale:g} in {folder}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        # The folder gets its name last, so that an interrupted run leaves nothing that passes for a whole data set.
        with TemporaryDirectory(dir=folder.parent) as scratch:
            plain, delta = Path(scratch, "parquet"), Path(scratch, "delta")
            plain.mkdir()
            self.write_parquet(scale, plain)
            for file in plain.glob("*.parquet"):
                write_deltalake(delta / file.stem, pyarrow.dataset.dataset(file).scanner().to_reader())
            delta.rename(folder)


def _write_tpch(scale: float, folder: Path) -> None:
    generator = Path(sys.executable).with_name("tpchgen-cli")
    options = [f"--scale-factor={scale}", f"--output-dir={folder}", "--field-ids=false", "--quiet"]
    subprocess.run([generator, "parquet", *options], check=True)


def _write_tpcds(scale: float, folder: Path) -> None:
    with Worker.start("benches.extensions", extensions_python()) as worker:
        worker.call("generate", "tpcds", scale, folder)


TPCH = Dataset("tpch", "TPC-H", _write_tpch)
TPCDS = Dataset("tpcds", "TPC-DS", _write_tpcds)
