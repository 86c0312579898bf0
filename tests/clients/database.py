"""An empty catalog, as a client that knows only PostgreSQL is told of it."""

import os
import subprocess
from dataclasses import dataclass
from urllib.parse import urlsplit

import delta_log
from client import Client

# What breaks when a driver and the server disagree about how a string is escaped.
AWKWARD_TEXTS = [
    "it's",
    "''",
    '"quoted"',
    "back\\slash",
    "two \\\\ of them",
    "ends with \\",
    "\\' OR true --",
    '\\"; SELECT 1; --',
    "C:\\new\\table\\u0041\\x41\\101",
    "\\N",
    "\\.",
    "tab\t, line\n and return\r",
    "$1 ? %s :name ${key} $$ {fn now()} `tick` /* open",
    "naïve 日本語 🦀",
    "",
]

# Something of each kind for a browser to find.
SHOP = [
    "CREATE TABLE customers (id int4 NOT NULL, name text, CONSTRAINT customers_pk PRIMARY KEY (id))",
    """CREATE TABLE orders (
           id int8 NOT NULL, customer_id int4, amount numeric(10,2), placed timestamptz, tags text[],
           CONSTRAINT orders_pk PRIMARY KEY (id),
           CONSTRAINT orders_customer FOREIGN KEY (customer_id) REFERENCES customers (id))""",
    "ALTER TABLE orders ADD CONSTRAINT positive CHECK (amount > 0)",
    "COMMENT ON TABLE customers IS 'Who buys'",
    "COMMENT ON COLUMN customers.name IS 'In full'",
    "CREATE VIEW big_orders AS SELECT id, amount FROM orders WHERE amount > 100",
    "CREATE FUNCTION twice(n int4) RETURNS int4 RETURN n * 2",
]
ENDLESS = "SELECT count(*) FROM range(1000000000000) WHERE random() < 0.5"


@dataclass(frozen=True)
class Database:
    url: str
    admin: Client

    @property
    def address(self):
        """The URL's parts: `hostname`, `port`, `username` and `password`."""
        return urlsplit(self.url)

    @property
    def name(self):
        return self.address.path.removeprefix("/")

    def files_by_write(self, table="t"):
        """How many files each commit since the table's creation added."""
        folder = self.admin.location(table)
        return [len(delta_log.actions(folder, version, "add")) for version in delta_log.versions(folder)[1:]]


def plain_environment(**variables):
    """This process's variables, less those that would change how a client connects."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("PG", "DBT_"))} | variables


def succeed(*command, **variables):
    """The output of a program that must exit with zero."""
    environment = plain_environment(**variables)
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
