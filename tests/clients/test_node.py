"""node-postgres. The tests are in node/, whose packages `npm ci` installs."""

import json
from pathlib import Path

from database import AWKWARD_TEXTS, succeed


def test_node_postgres(database):
    tests = Path(__file__).parent / "node/pg.test.js"
    succeed("node", tests, DATABASE_URL=database.url, AWKWARD_TEXTS=json.dumps(AWKWARD_TEXTS), TZ="Asia/Kolkata")
