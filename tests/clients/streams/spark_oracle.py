"""What Spark's Structured Streaming gives for a query, batch by batch."""

import json
import os
import sys
from contextlib import contextmanager
from datetime import UTC, datetime
from unittest.mock import patch

from pyspark.sql import SparkSession

from spark_batches import COLUMNS, DELAY_SECONDS

SETTINGS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.shuffle.partitions": "1",
    # The rest only saves time on batches of a few rows.
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    "spark.hadoop.fs.file.impl": "org.apache.hadoop.fs.RawLocalFileSystem",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.streaming.checkpoint.fileChecksum.enabled": "false",
    "spark.sql.streaming.checkpointFileManagerClass": (
        "org.apache.spark.sql.execution.streaming.checkpointing.FileSystemBasedCheckpointFileManager"
    ),
    "spark.sql.streaming.pollingDelay": "100ms",
}


@contextmanager
def session(folder):
    settings = SETTINGS | {"spark.sql.warehouse.dir": str(folder / "warehouse"), "spark.local.dir": str(folder)}
    with patch.dict(os.environ, SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable):
        spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    with spark:
        spark.sparkContext.setLogLevel("ERROR")
        yield spark


def outputs(spark, folder, case, batches):
    """All the rows in the sink after each batch.

    Both streams come from one file, so that one micro-batch sees both. Spark follows it with a micro-batch without
    rows, which applies the new watermark; `processAllAvailable` waits for that too.
    """
    landing = folder / "landing"
    landing.mkdir()
    source = spark.readStream.schema(f"stream STRING, {COLUMNS}").json(str(landing))
    streams = {}
    for name, delay in DELAY_SECONDS.items():
        streams[f"plain_{name}"] = source.where(source.stream == name).drop("stream")
        streams[name] = streams[f"plain_{name}"].withWatermark("at", f"{delay} seconds")
    for name, frame in (streams | case.spark_steps(streams)).items():
        frame.createOrReplaceTempView(f"{name}_view")
    text = case.query.format_map({name: f"{name}_view {name}" for name in [*streams, *case.steps]})
    writer = spark.sql(text).writeStream.format("memory").queryName("sink").outputMode(case.mode)
    query = writer.option("checkpointLocation", str(folder / "checkpoint")).start()
    try:
        found = []
        for number, batch in enumerate(batches):
            events = [{"stream": name, **event._asdict()} for name in batch for event in batch[name]]
            draft = folder / "draft"
            draft.write_text("\n".join(json.dumps(event, default=datetime.isoformat) for event in events))
            draft.rename(landing / f"{number}.json")
            query.processAllAvailable()
            found.append([tuple(map(_with_zone, row)) for row in spark.table("sink").collect()])
        return found
    finally:
        query.stop()


def _with_zone(value):
    return value.astimezone(UTC) if isinstance(value, datetime) else value
