"""TPC-H's tables, written as Delta tables by delta-rs, and its queries."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow.dataset
from deltalake import write_deltalake

from benches.report import progress
from benches.workspace import CACHE, extensions_python, output_of


def tables(scale: float) -> dict[str, Path]:
    """Each table's folder. They are generated once, and no benchmark may change them."""
    folder = CACHE / "tpch" / f"scale-{scale:g}"
    if not folder.exists():
        _generate(scale, folder)
    return {table.name: table for table in sorted(folder.iterdir()) if table.is_dir()}


def queries() -> dict[str, str]:
    """Each query's text by its name, with the specification's validation parameters."""
    return dict(json.loads(output_of(extensions_python(), "-m", "benches.export_queries")))


def _generate(scale: float, folder: Path) -> None:
    progress(f"Generating TPC-H at scale {scale:g} in {folder}")
    folder.parent.mkdir(parents=True, exist_ok=True)
    # The folder gets its name last, so that an interrupted run leaves nothing that passes for a whole data set.
    with TemporaryDirectory(dir=folder.parent) as scratch:
        plain, delta = Path(scratch, "parquet"), Path(scratch, "delta")
        generator = Path(sys.executable).with_name("tpchgen-cli")
        options = [f"--scale-factor={scale}", f"--output-dir={plain}", "--field-ids=false", "--quiet"]
        subprocess.run([generator, "parquet", *options], check=True)
        for file in plain.glob("*.parquet"):
            write_deltalake(delta / file.stem, pyarrow.dataset.dataset(file).scanner().to_reader())
        delta.rename(folder)
