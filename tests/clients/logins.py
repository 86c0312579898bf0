"""Ways into a server as somebody other than the admin that it printed."""

from contextlib import contextmanager
from uuid import uuid4

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from client import Client

PASSWORD = "correct-horse-7"


def address(server):
    printed = conninfo_to_dict(server.greeting.split("psql ", 1)[1].split()[0])
    return printed["host"], int(printed["port"])


@contextmanager
def login(server, user, password=PASSWORD, **options):
    host, port = address(server)
    options = {"host": host, "port": port, "dbname": "main", "connect_timeout": 30, **options}
    with psycopg.connect(user=user, password=password, autocommit=True, **options) as connection:
        yield Client(connection)


def whoami(server, user, password=PASSWORD, **options):
    with login(server, user, password, **options) as client:
        return client.column("SELECT current_user()")[0]


def refusal(server, user, password=PASSWORD, **options):
    """What a client is told when a login that must fail does."""
    with pytest.raises(psycopg.OperationalError) as raised, login(server, user, password, **options):
        pass
    return str(raised.value)


def new_user(admin):
    name = f"u{uuid4().hex[:12]}"
    admin.run(f"CREATE USER {name} PASSWORD '{PASSWORD}'")
    return name


@contextmanager
def guest(server, admin):
    """A new user who may use admin's current schema and nothing in it, logged in there. Their name is `.name`."""
    name, [schema] = new_user(admin), admin.column("SELECT current_schema()")
    admin.run(f"GRANT USE CATALOG ON CATALOG main TO {name}", f"GRANT USE SCHEMA ON SCHEMA {schema} TO {name}")
    with login(server, name) as client:
        client.run(f"USE SCHEMA {schema}")
        client.name, client.schema = name, schema
        yield client


def observe(client, statement):
    """All that a statement tells its user: the tag and rows or every field of the error, and the notices."""
    notices = []

    def note(notice):
        notices.append(notice.message_primary)

    client.connection.add_notice_handler(note)
    try:
        cursor = client.connection.execute(statement)
        rows = sorted(cursor.fetchall(), key=repr) if cursor.description else None
        return {"tag": cursor.statusmessage, "rows": rows, "notices": notices}
    except psycopg.Error as error:
        if error.sqlstate is None:
            raise
        told = error.diag.message_primary, error.diag.message_detail, error.diag.message_hint, error.diag.context
        return {"state": error.sqlstate, "error": told, "notices": notices}
    finally:
        client.connection.remove_notice_handler(note)
