"""The console that the binary embeds, in headless Chromium. The tests are in console/tests, after `npm ci` there."""

from pathlib import Path
from urllib.parse import urlsplit

import pytest

from database import succeed
from own_server import own_server

SUITES = sorted((Path(__file__).parents[2] / "console/tests").glob("*.test.js"))


@pytest.mark.parametrize("suite", SUITES, ids=lambda suite: suite.name.removesuffix(".test.js"))
def test_console(binary, tmp_path, suite):
    with own_server(binary, tmp_path, "--demo") as server:
        succeed("node", suite, TARN_URL=server.http, TARN_PASSWORD=urlsplit(server.url).password)
