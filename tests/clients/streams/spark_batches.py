"""Batches of events for two streams, `a` and `b`, full of the rows on which two engines could disagree."""

import random
from datetime import UTC, datetime, timedelta
from itertools import count
from typing import NamedTuple

COLUMNS = "id INT, k STRING, at TIMESTAMP, v INT"
DELAY_SECONDS = {"a": 10, "b": 20}
START = datetime(2026, 1, 1, 12, tzinfo=UTC)
# Every time, delay, gap and window is a multiple of this, so rows often fall on an edge.
GRAIN = 5
# The streams that each batch feeds. The last batch lies far ahead, and closes all that came before.
FED = ["ab", "ab", "a", "b", "ab", "ab"]
CLOCK = [0, 25, 50, 55, 80, 400]


class Event(NamedTuple):
    id: int
    k: str | None
    at: datetime | None
    v: int | None


def batches(seed):
    """For each batch, the events of each stream that it feeds."""
    chance, ids, latest = random.Random(seed), count(), {}

    def event(second):
        at = None if second is None else START + timedelta(seconds=second)
        return Event(next(ids), chance.choice(["x", "x", "y", "y", "z", None]), at, chance.choice([None, 1, 2, 3, 5]))

    for fed, now in zip(FED, CLOCK, strict=True):
        watermarks = [second - DELAY_SECONDS[stream] for stream, second in latest.items()]
        batch = {}
        for stream in fed:
            seconds = [now + GRAIN * chance.randint(-8, 2) for _ in range(12)]
            seconds += [watermark + step for watermark in watermarks for step in (-GRAIN, 0, 0, GRAIN)]
            latest[stream] = max(latest.get(stream, min(seconds)), *seconds)
            seconds.append(None)
            chance.shuffle(seconds)
            batch[stream] = [event(second) for second in seconds]
        yield batch
