"""Two warehouses that differ only in what is hidden from a user tell that user the same things.

TARN_TWIN_SEEDS (such as `4,5,6`) and TARN_TWIN_STATEMENTS (for each seed) make a longer run.
"""

import os

import pytest

from benches.server import serve
from twins import check_twins, twin_on

SEEDS = [int(seed) for seed in os.environ.get("TARN_TWIN_SEEDS", "1,2,3").split(",")]
STATEMENTS = int(os.environ.get("TARN_TWIN_STATEMENTS", "60"))


@pytest.fixture(scope="module")
def twins(binary, tmp_path_factory):
    with (
        serve(binary, tmp_path_factory.mktemp("twin")) as one,
        serve(binary, tmp_path_factory.mktemp("twin")) as other,
        twin_on(one) as plain,
        twin_on(other) as secret,
    ):
        yield plain, secret


@pytest.mark.parametrize("seed", SEEDS)
def test_twins_cannot_be_told_apart(twins, seed):
    plain, secret = twins
    check_twins([plain], secret, seed, STATEMENTS)
