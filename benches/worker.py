"""A module's functions, called in a child process: for a peer that needs another Python, or its own memory figure."""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from benches.workspace import REPOSITORY


@dataclass(frozen=True)
class Worker:
    process: subprocess.Popen[bytes]

    @classmethod
    @contextmanager
    def start(cls, module: str, python: str | Path = sys.executable) -> Iterator["Worker"]:
        command = [str(python), "-m", "benches.worker", module]
        with subprocess.Popen(command, cwd=REPOSITORY, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                yield cls(process)
            finally:
                process.kill()

    def call(self, function: str, *arguments: object) -> Any:
        assert self.process.stdin
        assert self.process.stdout
        pickle.dump((function, arguments), self.process.stdin)
        self.process.stdin.flush()
        try:
            return pickle.load(self.process.stdout)
        except EOFError:
            raise SystemExit(f"the child process stopped in {function}") from None


def _answer_calls(module: str) -> None:
    # What a library prints must not be taken for a reply.
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as replies:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        functions = vars(import_module(module))
        while sys.stdin.buffer.peek():  # type: ignore[union-attr]
            function, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(functions[function](*arguments), replies)
            replies.flush()


if __name__ == "__main__":
    _answer_calls(sys.argv[1])
