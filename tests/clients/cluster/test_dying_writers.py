"""Writers and readers on two endpoints, one of which is killed at random: nothing is lost, and nothing is half done."""

import random
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import psycopg
import pytest

from client import bag
from metastores import SHORT_LEASE
from own_server import eventually
from readers import read_with_deltalake

SCHEMA = [
    "CREATE TABLE checking AS SELECT 0L AS balance",
    "CREATE TABLE savings AS SELECT 0L AS balance",
    "CREATE TABLE counter AS SELECT 0L AS n",
    *(f"CREATE TABLE {table} (id BIGINT)" for table in ["transfers", "orders", "invoices", "appends"]),
]
WRITES = {
    "transfers": """BEGIN; UPDATE checking SET balance = balance - {id}; UPDATE savings SET balance = balance + {id};
                    INSERT INTO transfers VALUES ({id}); COMMIT""",
    "orders": """BEGIN; INSERT INTO orders VALUES ({id}); CREATE VIEW order_{id} AS SELECT 1 AS n;
                 INSERT INTO invoices VALUES ({id}); COMMIT""",
    "appends": "INSERT INTO appends VALUES ({id})",
    "counter": "UPDATE counter SET n = n + 1",
    "tables": "CREATE TABLE made_{id} AS SELECT {id} AS id FROM range(3)",
}
EVERYTHING = """SELECT (TABLE checking), (TABLE savings), (TABLE counter),
    (SELECT collect_list(id) FROM transfers), (SELECT collect_list(id) FROM orders),
    (SELECT collect_list(id) FROM invoices), (SELECT collect_list(id) FROM appends)"""
# A conflict, and an endpoint that a busy machine has kept from its catalog.
REFUSALS = {"40001", "57P03"}
IN_DOUBT = "40003"


def numbered(names, prefix):
    return [int(name.removeprefix(prefix)) for name in names if name.startswith(prefix)]


class Workload:
    """On each endpoint a reader, and two writers that take the kinds of write in a random order."""

    def __init__(self, endpoints):
        self.endpoints, self._ids, self._is_over = endpoints, count(1), threading.Event()
        self.acknowledged, self.refused, self.in_doubt = defaultdict(set), defaultdict(set), defaultdict(set)
        self.successes = [0, 0]

    def __enter__(self):
        self._threads = ThreadPoolExecutor(6)
        steps = [self._write, self._write, self._read]
        self._clients = [self._threads.submit(self._repeat, side, step) for side in range(2) for step in steps]
        return self

    def __exit__(self, failure, *_):
        self._is_over.set()
        if failure:
            for endpoint in self.endpoints:
                endpoint.kill()
        self._threads.shutdown()
        for client in self._clients:
            client.result()

    def await_writes(self, side, more):
        goal = self.successes[side] + more
        self.awaits(lambda: self.successes[side] >= goal)

    def await_each_kind(self):
        """Of those that begin from now on."""
        first = next(self._ids)
        self.awaits(lambda: all(max(self.acknowledged[kind].copy(), default=0) > first for kind in WRITES))

    def awaits(self, holds):
        eventually(lambda: any(client.done() and client.result() for client in self._clients) or holds())

    def check(self, admin):
        """Gives the ids that each kind of write has left."""
        acknowledged = {kind: self.acknowledged[kind].copy() for kind in WRITES}
        [(checking, savings, counter, transfers, orders, invoices, appends)] = admin.rows(EVERYTHING)
        names = admin.column("SELECT tableName FROM (SHOW TABLES)")
        tables, views = numbered(names, "made_"), numbered(names, "order_")
        assert -checking == savings == sum(transfers)
        assert sorted(orders) == sorted(invoices)
        assert set(orders) <= set(views)
        assert counter >= len(acknowledged["counter"])
        found = {"transfers": transfers, "orders": orders, "appends": appends, "tables": tables}
        for kind, ids in found.items():
            assert len(ids) == len(set(ids)), kind
            assert acknowledged[kind] <= set(ids), kind
            assert self.refused[kind].copy().isdisjoint(ids), kind
        if tables:
            assert admin.column(f"TABLE made_{max(tables)}") == [max(tables)] * 3
        return found | {"counter": counter, "views": views}

    def check_at_rest(self, admin):
        found = self.check(admin)
        assert sorted(found["views"]) == sorted(found["orders"])
        assert 0 <= found["counter"] - len(self.acknowledged["counter"]) <= len(self.in_doubt["counter"])
        made = [f"made_{write}" for write in found["tables"]]
        for table in ["checking", "savings", "counter", "transfers", "orders", "invoices", "appends", *made]:
            rows = admin.rows(f"TABLE {table}")
            assert bag(read_with_deltalake(admin.location(table))) == bag(rows), table
            assert table not in made or len(rows) == 3

    def _repeat(self, side, step):
        admin = None
        while not self._is_over.is_set():
            endpoint = self.endpoints[side]
            if endpoint.has_been_killed:
                time.sleep(0.02)
                continue
            try:
                if admin not in endpoint.clients:
                    admin = endpoint.connect()
                step(side, admin)
            except psycopg.Error as error:
                if error.sqlstate in REFUSALS | {IN_DOUBT}:
                    admin.connection.close()
                elif error.sqlstate or not (endpoint.has_been_killed or "catalog" in str(error)):
                    raise
                admin = None

    def _write(self, side, admin):
        kind, write = random.choice(list(WRITES)), next(self._ids)
        try:
            admin.run(WRITES[kind].format(id=write))
        except psycopg.Error as error:
            (self.refused if error.sqlstate in REFUSALS else self.in_doubt)[kind].add(write)
            raise
        self.acknowledged[kind].add(write)
        self.successes[side] += 1

    def _read(self, _side, admin):
        self.check(admin)


@pytest.mark.parametrize("restarts", [3, 0], ids=["restarted", "left dead"])
def test_nothing_is_lost_or_half_done(metastore, restarts):
    endpoints = metastore.endpoints(2, SHORT_LEASE)
    endpoints[0].connect().run(*SCHEMA)
    with Workload(endpoints) as workload:
        workload.await_each_kind()
        for restart in range(restarts, -1, -1):
            side = random.randrange(2)
            workload.await_writes(side, random.randint(3, 10))
            time.sleep(random.random() / 10)
            endpoints[side].kill()
            if restart:
                endpoints[side] = metastore.endpoint(SHORT_LEASE, folder=endpoints[side].folder)
        workload.await_each_kind()
    workload.check_at_rest(endpoints[1 - side].await_service())


def test_nothing_is_lost_or_half_done_while_the_links_to_the_catalog_break(metastore):
    links = [metastore.link(), metastore.link()]
    endpoints = [metastore.endpoint(SHORT_LEASE, url=link.url) for link in links]
    endpoints[0].connect().run(*SCHEMA)
    with Workload(endpoints) as workload:
        for _ in range(8):
            side = random.randrange(2)
            workload.await_writes(side, 1)
            time.sleep(random.random() / 10)
            links[side].cut()
            links[side].mend()
        workload.await_each_kind()
    workload.check_at_rest(endpoints[0].await_service())
