"""Connections: who may make and use them, their options, their passwords and TLS."""

from base64 import b64encode
from urllib.parse import quote
from uuid import uuid4

from benches.server import Launch, serve
from certificates import certify
from client import Client
from database_servers import ADDRESSES, DATABASE, PASSWORD, PASSWORD_CORE, USER
from foreign_catalogs import Foreign, database_of, link_before, literal, login_to, on, options
from logins import guest, observe
from own_server import eventually


def test_no_statement_record_log_or_file_shows_a_password(binary, tmp_path, source):
    source.create("t", "id int", [(1,)])
    table = {"database": database_of(source), "dbtable": f"{source.schema}.t"}
    launch = Launch({"TARN_LOG": "debug"})
    with serve(binary, tmp_path, launch=launch) as server, server.connect() as connection, link_before(source) as link:
        tarn, login = Client(connection), login_to(source, port=link.port)
        far = Foreign(tarn, source, port=link.port)
        tarn.run(f"CREATE TABLE own USING {source.kind} {options(**login, **table)}")
        address = f"{source.kind}://127.0.0.1:{link.port}/{'' if source.kind == 'snowflake' else table['database']}"
        secret = quote(PASSWORD, safe="")
        url = f"jdbc:{address}?user={USER}&password={secret}{f'&db={DATABASE}' if source.kind == 'snowflake' else ''}"
        tarn.run(f"CREATE TABLE linked USING JDBC {options(url=url, dbtable=table['dbtable'])}")

        statements = ["SHOW CONNECTIONS", f"DESCRIBE CONNECTION {far.connection}"]
        statements += [f"DESCRIBE CATALOG EXTENDED {far.catalog}", "SHOW TABLE EXTENDED LIKE '*'"]
        shows = ["TABLE", "DESCRIBE EXTENDED", "DESCRIBE DETAIL", "SHOW CREATE TABLE", "SHOW TBLPROPERTIES"]
        shows += ["EXPLAIN EXTENDED TABLE", "EXPLAIN ANALYZE TABLE"]
        statements += [f"{show} {name}" for show in shows for name in ("own", "linked", f"{far}.t")]
        mistakes = [
            f"CREATE CONNECTION bad TYPE {source.kind} {options(**login, colour='red')}",
            f"CREATE CONNECTION bad TYPE {source.kind} {options(**login)} AND MORE",
            f"CREATE CONNECTION bad TYPE {source.kind} OPTIONS (password = = {literal(PASSWORD)})",
            f"CREATE TABLE bad USING {source.kind} {options(**login | {'password': PASSWORD + '!'}, **table)}",
            f"CREATE TABLE bad USING SNOWFLAKE {options(sfPassword=PASSWORD, colour='red')}",
            f"CREATE TABLE bad USING JDBC {options(url=url.replace(source.kind, 'other'), dbtable='t')}",
            f"CREATE TABLE bad USING JDBC {options(url=url.replace(str(link.port), 'port', 1), dbtable='t')}",
            f"CREATE TABLE bad USING JDBC {options(url='jdbc:' + address.replace('//', f'//{USER}:{secret}@'))}",
            f"CREATE TABLE bad USING JDBC {options(url=url, dbtable='t')} AND MORE",
        ]
        told = {statement: observe(tarn, statement) for statement in statements + mistakes}
        assert [statement for statement in mistakes if "error" not in told[statement]] == []
        assert told["TABLE own"]["rows"] == told["TABLE linked"]["rows"] == [(1,)]
        link.cut()
        told |= {f"{name}, down": tarn.error(f"TABLE {name}") for name in ("own", "linked", f"{far}.t")}
        last = f"SELECT 1 FROM system.query.history WHERE statement_text = 'TABLE {far}.t' AND error_message <> ''"
        eventually(lambda: tarn.rows(last))
        records = "system.query.history", "system.access.audit", "system.access.table_lineage"
        rows = [row for name in (*records, "system.information_schema.tables") for row in tarn.rows(f"TABLE {name}")]
    assert [it for it in [*told.values(), *rows] if PASSWORD_CORE in repr(it)] == []
    spellings = PASSWORD_CORE.encode(), b64encode(PASSWORD_CORE.encode())
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert [file for file in files if any(it in file.read_bytes() for it in spellings)] == []


def test_a_password_may_be_a_secret_and_can_be_changed(tarn, source, far):
    source.create("t", "id int", [(1,)])
    assert tarn.column(f"TABLE {far}.t") == [1]
    far.connect(password="wrong")
    sqlstate, message = tarn.error(f"TABLE {far}.t")
    assert sqlstate in ("08001", "08004", "28000", "28P01")
    assert "password" in message
    login = options(**login_to(source, password=None))[:-1] + f", password secret('{far.catalog}', 'key'))"
    tarn.run(f"CREATE SECRET {far.catalog}.key VALUE {literal(PASSWORD)}")
    tarn.run(f"CREATE OR REPLACE CONNECTION {far.connection} TYPE {source.kind} {login}")
    assert tarn.column(f"TABLE {far}.t") == [1]


@on("postgresql")
def test_a_connection_or_a_table_with_a_login_needs_create_connection(server, tarn, source):
    source.create("t", "id int", [(1,)])
    table = options(**login_to(source), database=DATABASE, dbtable=f"{source.schema}.t")
    with guest(server, tarn) as ana:
        connection = f"CREATE CONNECTION {ana.name} TYPE postgresql {options(**login_to(source))}"
        statements = connection, f"CREATE TABLE t USING POSTGRESQL {table}"
        tarn.run(f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}")
        with source.recording() as sent:
            assert [ana.error(statement)[0] for statement in statements] == ["42501"] * 2
            assert "error" in observe(ana, f"CREATE TEMPORARY VIEW v USING POSTGRESQL {table}")
            assert "error" in observe(ana, f"CREATE TEMPORARY TABLE v USING POSTGRESQL {table}")
        assert [statement for statement in sent if statement.startswith(("statement", "execute"))] == []
        tarn.run(f"GRANT CREATE CONNECTION ON METASTORE TO {ana.name}")
        ana.run(*statements)
        assert ana.column("TABLE t") == [1]


@on("postgresql")
def test_a_secret_is_for_those_who_may_read_it(server, tarn, source):
    with guest(server, tarn) as ana:
        tarn.run(f"CREATE SECRET {ana.name}.key VALUE {literal(PASSWORD)}")
        tarn.run(f"GRANT CREATE CONNECTION ON METASTORE TO {ana.name}")
        tarn.run(f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}")
        login = options(**login_to(source, password=None))[:-1] + f", password secret('{ana.name}', 'key')"
        statements = [f"CREATE CONNECTION {ana.name} TYPE postgresql {login})"]
        statements += [f"CREATE TABLE t USING POSTGRESQL {login}, database '{DATABASE}', query 'SELECT 1 AS id')"]
        assert [ana.error(statement)[0] for statement in statements] == ["42501"] * 2
        tarn.run(f"GRANT READ SECRET ON SECRET {ana.name}.key TO {ana.name}")
        ana.run(*statements)
        assert ana.column("TABLE t") == [1]


@on("postgresql")
def test_a_foreign_catalog_needs_two_privileges(server, tarn, source, far):
    source.create("t", "id int", [(1,)])
    needed = "CREATE CATALOG ON METASTORE", f"CREATE FOREIGN CATALOG ON CONNECTION {far.connection}"
    with guest(server, tarn) as ana:
        create = f"CREATE FOREIGN CATALOG {ana.name} USING CONNECTION {far.connection} {options(database=DATABASE)}"
        tarn.run(f"GRANT USE CONNECTION ON CONNECTION {far.connection} TO {ana.name}")
        for privilege in needed:
            tarn.run(f"GRANT {privilege} TO {ana.name}")
            assert ana.error(create)[0] == "42501"
            tarn.run(f"REVOKE {privilege} FROM {ana.name}")
        tarn.run(*(f"GRANT {privilege} TO {ana.name}" for privilege in needed))
        ana.run(create)
        assert ana.column(f"TABLE {ana.name}.{far.schema}.t") == [1]
        assert ana.error(f"REFRESH FOREIGN CATALOG {far.catalog}")[0] == "42501"
        tarn.run(f"GRANT CREATE CONNECTION ON METASTORE TO {ana.name}")
        replace = f"CREATE OR REPLACE CONNECTION {far.connection} TYPE postgresql {options(**login_to(source))}"
        assert ana.error(replace)[0] == "42501"


@on("postgresql")
def test_a_table_is_not_its_first_readers(server, tarn, source, far):
    with far.reader(server, "USE CATALOG, USE SCHEMA") as ana:
        source.create("t", "id int", [(1,)])
        assert ana.error(f"TABLE {far}.t")[0] == "42501"
        assert ana.error(f"GRANT SELECT ON {far}.t TO {ana.name}")[0] == "42501"


def test_bad_options_are_refused_by_name(tarn, source, far):
    def connection(kind=source.kind, **changes):
        return f"CREATE CONNECTION bad TYPE {kind} {options(**login_to(source, **changes))}"

    catalog = f"CREATE FOREIGN CATALOG bad USING CONNECTION {far.connection}"
    statements = {
        connection("oracle"): "oracle",
        connection(host=None): "host",
        connection(port="many"): "port",
        connection(port=70000): "port",
        connection(colour="red"): "colour",
        connection(sslmode="sometimes"): "sslmode",
        connection(sslmode="verify-full", sslrootcert="no certificate"): "ssl",
        f"{catalog} {options(database=database_of(source), colour='red')}": "colour",
        f"CREATE FOREIGN CATALOG bad USING CONNECTION nowhere {options(database=DATABASE)}": "nowhere",
        "REFRESH FOREIGN CATALOG main": "main",
    }
    if source.kind != "mysql":
        statements[catalog] = "database"
    told = {statement: observe(tarn, statement) for statement in statements}
    tarn.run("DROP CATALOG IF EXISTS bad CASCADE", "DROP CONNECTION IF EXISTS bad")
    assert {it: told[it] for it, word in statements.items() if word not in repr(told[it].get("error")).lower()} == {}
    assert "XX000" not in [it["state"] for it in told.values()]


@on("postgresql")
def test_a_connection_serves_only_its_own_kind(tarn, source, far):
    hook = f"c{uuid4().hex[:8]}"
    tarn.run(f"CREATE CONNECTION {hook} TYPE webhook {options(url=f'http://127.0.0.1:{source.port}/')}")
    assert hook in tarn.error(f"CREATE FOREIGN CATALOG bad USING CONNECTION {hook} {options(database=DATABASE)}")[1]
    assert "error" in observe(tarn, f"SELECT * FROM read_kafka(connection => '{far.connection}', subscribe => 't')")


@on("postgresql", "mysql")
def test_sslmode_decides_what_is_encrypted_and_what_is_checked(tarn, source, far, tmp_path):
    (certificate, key), (stranger, _) = certify(tmp_path), certify(tmp_path, "stranger")
    source.run(f"CREATE VIEW link AS {source.cipher}")

    def is_encrypted(**changes):
        """Or why it is refused."""
        far.connect(**changes)
        told = observe(tarn, f"SELECT cipher <> '' FROM {far}.link")
        return told["rows"][0][0] if "rows" in told else f"{told['state']} {told['error'][0]}"

    assert [is_encrypted(sslmode=mode) for mode in (None, "prefer", "disable")] == [False] * 3
    for mode in "require", "verify-full":
        assert is_encrypted(sslmode=mode).startswith("08001")
    with source.offering_tls(certificate, key):
        assert [is_encrypted(sslmode=mode) for mode in (None, "prefer", "require", "disable")] == [True] * 3 + [False]
        trusted = {"sslmode": "verify-full", "sslrootcert": certificate.read_text()}
        assert is_encrypted(**trusted) is True
        assert is_encrypted(sslmode="require", host=ADDRESSES[1]) is True
        for changes in {"sslrootcert": None}, {"sslrootcert": stranger.read_text()}, {"host": ADDRESSES[1]}:
            refusal = is_encrypted(**trusted | changes)
            assert refusal.startswith("08001")
            assert "certificate" in refusal
