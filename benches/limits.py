"""How long big statements take, and how soon absurd ones are refused."""

import psycopg

from benches import report
from benches.benchmark import Comparison, Options, Outcome
from benches.engines import Tarn
from benches.oversized import ABSURD, BIG, SETUP
from benches.timing import peak_mebibytes, timed

FLAGS = ("--memory-limit", "1GiB")
TARGET_SECONDS = 5


def run(options: Options) -> Outcome:
    rows, faults, times = [], [], []
    with Tarn.start(options.binary, {}, *FLAGS) as tarn:
        tarn.run(SETUP)

        def outcome_of(name: str, statement: str) -> str:
            outcome, seconds = timed(lambda: _answer(tarn, statement))
            times.append(seconds)
            rows.append([name, outcome[:20], f"{seconds:.2f}", f"{peak_mebibytes(tarn.server.pid):.0f}"])
            return outcome

        faults += [
            f"{name}: a wrong answer" for name, (big, right) in BIG.items() if outcome_of(name, big) != f"{right}"
        ]
        refusals = {name: outcome_of(name, statement) for name, statement in ABSURD.items()}
        faults += [
            f"{name}: {code[:80]}" for name, code in refusals.items() if code[:8] not in ("error 53", "error 54")
        ]

    print(f"One run of each on one server, with {' '.join(FLAGS)}.\n")
    print(report.table(["Statement", "Outcome", "Seconds", "Peak memory so far, MiB"], rows))
    report.setup(f"{tarn.name}: {tarn.description}")
    return Outcome([Comparison("The slowest oversized statement", max(times), "Its target", TARGET_SECONDS, 1)], faults)


def _answer(tarn: Tarn, statement: str) -> str:
    try:
        return str(tarn.run(statement)[0][0])
    except psycopg.Error as error:
        return f"error {error.sqlstate}"
