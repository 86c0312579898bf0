"""Who may reach a broker, how Tarn logs in to it, and that no secret is shown."""

from uuid import uuid4

import pytest

from kafka_brokers import Sql, arguments, connection_to, secret
from kafka_logins import Certificate
from kafka_mock import Cluster
from logins import guest, observe
from own_server import eventually

USER, PASSWORD = "an=a,b", "hush pass;word=é"
AUTHORITY, STRANGER = Certificate("authority"), Certificate("stranger")
BROKER, CLIENT = Certificate("broker", AUTHORITY), Certificate("client", AUTHORITY)
HASTY = {"kafka.default.api.timeout.ms": 1000}
TLS = {"kafka.security.protocol": "SSL", "kafka.ssl.truststore.certificates": AUTHORITY.pem}
RDKAFKA_TLS = {"security.protocol": "SSL", "ssl.ca.pem": AUTHORITY.pem}


def through(connection, topic, **options):
    return f"read_kafka({arguments({'connection': connection, 'subscribe': topic.name} | options)})"


def filled(cluster):
    topic = cluster.topic(2)
    topic.send({"value": "a"}, {"value": "b", "partition": 1})
    return topic


def values(client, source):
    return client.column(f"SELECT value::string FROM {source} ORDER BY 1")


def refusal(tarn, topic, options):
    told = observe(tarn, f"SELECT * FROM {topic.read(**options | HASTY)}")
    assert told["state"] != "XX000"
    assert "hush" not in str(told)
    return told["error"][0].lower()


def guarded(mechanism, tls=None, user=USER, password=PASSWORD):
    settings = RDKAFKA_TLS | {"security.protocol": "SASL_SSL"} if tls else {"security.protocol": "SASL_PLAINTEXT"}
    settings |= {"sasl.mechanism": mechanism, "sasl.username": user, "sasl.password": password}
    return Cluster(2, tls, (mechanism, user, password), **settings)


def sasl(mechanism, **options):
    named = {f"kafka.sasl.{name.replace('_', '.')}": value for name, value in options.items()}
    return {"kafka.security.protocol": "SASL_PLAINTEXT", "kafka.sasl.mechanism": mechanism} | named


@pytest.fixture
def ana(server, tarn):
    with guest(server, tarn) as ana:
        tarn.run(f"GRANT CREATE TABLE ON SCHEMA {ana.schema} TO {ana.name}")
        yield ana


def test_tls_trusts_only_the_given_authority(tarn, tmp_path):
    with Cluster(2, BROKER.serving(tmp_path), **RDKAFKA_TLS) as cluster:
        topic = filled(cluster)
        assert values(tarn, topic.read(**TLS)) == ["a", "b"]
        for trusted in STRANGER.pem, None, "not PEM":
            assert "certificate" in refusal(tarn, topic, TLS | {"kafka.ssl.truststore.certificates": trusted})
        refusal(tarn, topic, {})


def test_tls_checks_the_brokers_name(tarn, tmp_path):
    with Cluster(1, Certificate("other", AUTHORITY, "127.0.0.2").serving(tmp_path)) as cluster:
        assert "certificate" in refusal(tarn, cluster.topic(), TLS)


def test_tls_does_not_fall_back_to_plain_text(tarn, mock):
    refusal(tarn, filled(mock), TLS)


def test_a_client_certificate(tarn, tmp_path):
    def presenting(certificate, key):
        return TLS | {"kafka.ssl.keystore.certificate.chain": certificate, "kafka.ssl.keystore.key": secret(tarn, key)}

    settings = RDKAFKA_TLS | {"ssl.certificate.pem": CLIENT.pem, "ssl.key.pem": CLIENT.key}
    with Cluster(2, BROKER.serving(tmp_path, clients_of=AUTHORITY), **settings) as cluster:
        topic, unknown = filled(cluster), Certificate("unknown", STRANGER)
        connection = connection_to(tarn, cluster, **presenting(CLIENT.pem, CLIENT.key))
        assert values(tarn, through(connection, topic)) == ["a", "b"]
        refusal(tarn, topic, TLS)
        refusal(tarn, topic, presenting(unknown.pem, unknown.key))
        assert "key" in refusal(tarn, topic, presenting(CLIENT.pem, "hush, not a key"))


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
@pytest.mark.parametrize("is_encrypted", [False, True], ids=["SASL_PLAINTEXT", "SASL_SSL"])
def test_sasl(tarn, tmp_path, mechanism, is_encrypted):
    options = sasl(mechanism, username=USER, password=secret(tarn, PASSWORD))
    if is_encrypted:
        options |= TLS | {"kafka.security.protocol": "SASL_SSL"}
    with guarded(mechanism, BROKER.serving(tmp_path) if is_encrypted else None) as cluster:
        topic = filled(cluster)
        assert values(tarn, through(connection_to(tarn, cluster, **options), topic)) == ["a", "b"]
        wrong = options | {"kafka.sasl.password": secret(tarn, "hush, wrong")}
        assert "password is wrong" in refusal(tarn, topic, wrong)


def test_a_mechanism_that_the_broker_lacks_and_no_login_at_all(tarn):
    with guarded("SCRAM-SHA-512") as cluster:
        topic = cluster.topic()
        assert "plain" in refusal(tarn, topic, sasl("PLAIN", username=USER, password=secret(tarn, PASSWORD)))
        refusal(tarn, topic, {})


def test_scram_refuses_a_broker_that_does_not_know_the_password(tarn):
    with Cluster(login=("SCRAM-SHA-256", USER, PASSWORD, False)) as cluster:
        refusal(tarn, cluster.topic(), sasl("SCRAM-SHA-256", username=USER, password=secret(tarn, PASSWORD)))


@pytest.mark.parametrize(
    "text",
    [
        f'org.apache.kafka.common.security.plain.PlainLoginModule required username="{USER}" password="{PASSWORD}";',
        f"kafkashaded.org.apache.kafka.common.security.plain.PlainLoginModule required\n"
        f"  password = '{PASSWORD}'\n  username = '{USER}';",
    ],
    ids=["kafka's", "databricks'"],
)
def test_jaas(tarn, text):
    with guarded("PLAIN") as cluster:
        topic = filled(cluster)
        assert values(tarn, topic.read(**sasl("PLAIN", jaas_config=secret(tarn, text)))) == ["a", "b"]
        assert "jaas" in refusal(tarn, topic, sasl("PLAIN", jaas_config=secret(tarn, 'hush password="hush')))


def test_a_secret_may_be_joined_to_other_text(tarn):
    joined = Sql(f"""'PlainLoginModule required username="{USER}" password="' || {secret(tarn, PASSWORD)} || '";'""")
    with guarded("PLAIN") as cluster:
        assert values(tarn, filled(cluster).read(**sasl("PLAIN", jaas_config=joined))) == ["a", "b"]


def test_an_event_hubs_connection_string(tarn, tmp_path):
    text = "Endpoint=sb://127.0.0.1/;SharedAccessKeyName=listen;SharedAccessKey=hush+key="
    with guarded("PLAIN", BROKER.serving(tmp_path), "$ConnectionString", text) as cluster:
        topic, trust = filled(cluster), {"kafka.ssl.truststore.certificates": AUTHORITY.pem}
        connection = connection_to(tarn, cluster, connectionString=secret(tarn, text), **trust)
        assert values(tarn, through(connection, topic)) == ["a", "b"]
        refusal(tarn, topic, {"connectionString": secret(tarn, "SharedAccessKey=hush")} | trust)


@pytest.mark.parametrize(
    "option", ["kafka.sasl.password", "kafka.sasl.jaas.config", "kafka.ssl.keystore.key", "connectionString"]
)
def test_a_password_in_the_clear_is_refused_and_not_recorded(tarn, mock, option):
    name, word = f"c{uuid4().hex}", f"hush{uuid4().hex}"
    for statement in (
        f"CREATE CONNECTION {name} TYPE kafka OPTIONS (bootstrapServers '{mock.address}', `{option}` '{word}')",
        f"SELECT 1 AS {name} FROM {mock.topic().read(**{option: word})}",
    ):
        told = observe(tarn, statement)
        assert "secret" in str(told["error"])
        assert word not in str(told)
    eventually(lambda: f"{name}_done" in records(tarn, f"SELECT 1 AS {name}_done"))
    assert word not in records(tarn)


def records(admin, *statements):
    admin.run(*statements)
    return str([admin.rows(f"SELECT * FROM system.{table}") for table in ("query.history", "access.audit")])


def test_no_secret_is_shown_or_stored(own):
    tarn, password = own.admin, "hush" + uuid4().hex
    options = sasl("PLAIN", username=USER, password=secret(tarn, password))
    with guarded("PLAIN", password=password) as cluster:
        topic, connection = filled(cluster), connection_to(tarn, cluster, **options)
        statements = ["SHOW CONNECTIONS", f"DESCRIBE CONNECTION {connection}"]
        for source in through(connection, topic), topic.read(**options):
            statements += [f"{explain} SELECT * FROM {source}" for explain in ("EXPLAIN EXTENDED", "EXPLAIN ANALYZE")]
            statements += [f"CREATE OR REPLACE STREAMING TABLE t AS SELECT * FROM STREAM {source}"]
            statements += [f"{show} t" for show in ("SHOW CREATE TABLE", "DESCRIBE EXTENDED", "DESCRIBE HISTORY")]
        told = [observe(tarn, statement) for statement in statements]
        assert [each for each in told if "error" in each] == []
        cluster.login = "PLAIN", USER, "changed"
        cluster.stop()
        cluster.start()
        told += [tarn.error("REFRESH STREAMING TABLE t"), tarn.rows("SELECT * FROM event_log(TABLE(t))")]
    told += [observe(tarn, f"SELECT * FROM {topic.read(**{name: secret(tarn, password)})}") for name in ECHOED]
    eventually(lambda: "the_last" in records(tarn, "SELECT 1 AS the_last"))
    assert password not in f"{told} {records(tarn)}"
    own.kill()
    assert [file for file in own.folder.rglob("*") if file.is_file() and password.encode() in file.read_bytes()] == []


# Options whose mistakes are quoted.
ECHOED = ["startingOffsets", "includeHeaders", "assign", "kafka.security.protocol", "kafka.sasl.mechanism"]


def test_a_user_needs_a_connection(tarn, ana, mock):
    topic, connection = filled(mock), connection_to(tarn, mock)
    tarn.run(f"CREATE VIEW shared AS SELECT * FROM {topic.read()}", f"GRANT SELECT ON shared TO {ana.name}")
    reached = len(mock.connections)
    for source in topic.read(), through(connection, topic):
        for statement in "SELECT * FROM", "EXPLAIN SELECT * FROM", "CREATE STREAMING TABLE t AS SELECT * FROM STREAM":
            assert ana.error(f"{statement} {source}")[0] in ("42501", "42704")
    assert ana.error(f"CREATE CONNECTION c TYPE kafka OPTIONS (bootstrapServers '{mock.address}')")[0] == "42501"
    assert mock.address not in str(
        [observe(ana, "SHOW CONNECTIONS"), observe(ana, f"DESCRIBE CONNECTION {connection}")]
    )
    assert len(mock.connections) == reached
    assert values(ana, "shared") == ["a", "b"]

    tarn.run(f"GRANT USE CONNECTION ON CONNECTION {connection} TO {ana.name}")
    ana.run(
        f"CREATE STREAMING TABLE t AS SELECT * FROM STREAM {through(connection, topic, startingOffsets='earliest')}"
    )
    assert values(ana, "t") == values(ana, through(connection, topic)) == ["a", "b"]
    assert ana.error(f"DROP CONNECTION {connection}")[0] == "42501"
    replace = f"CREATE OR REPLACE CONNECTION {connection} TYPE kafka OPTIONS (bootstrapServers '{mock.address}')"
    assert ana.error(replace)[0] == "42501"

    tarn.run(f"REVOKE USE CONNECTION ON CONNECTION {connection} FROM {ana.name}")
    for client in ana, tarn:
        assert client.error("REFRESH STREAMING TABLE t")[0] in ("42501", "42704")


def test_a_user_logs_in_with_a_secret_that_they_cannot_read_or_send_elsewhere(tarn, ana, mock):
    with guarded("PLAIN") as cluster:
        topic = filled(cluster)
        connection = connection_to(tarn, cluster, **sasl("PLAIN", username=USER, password=secret(tarn, PASSWORD)))
        tarn.run(f"GRANT USE CONNECTION ON CONNECTION {connection} TO {ana.name}")
        assert values(ana, through(connection, topic)) == ["a", "b"]
        overrides = dict.fromkeys(["bootstrapServers", "kafka.bootstrap.servers", "BOOTSTRAPSERVERS"], mock.address)
        overrides |= TLS | {"kafka.sasl.username": "other", "kafka.sasl.mechanism": "SCRAM-SHA-256"}
        for name, value in overrides.items():
            sink = f"TO KAFKA ({arguments({'connection': connection, 'topic': topic.name, name: value})})"
            for statement in (
                f"SELECT * FROM {through(connection, topic, **{name: value})}",
                f"CREATE SINK s {sink} AS SELECT value FROM STREAM {through(connection, topic)}",
            ):
                assert ana.error(statement)[0] in ("42501", "22023"), statement
    assert mock.connections == []


def test_a_maker_of_connections_needs_to_read_the_secret(tarn, ana, mock):
    tarn.run(f"GRANT CREATE CONNECTION ON METASTORE TO {ana.name}")
    assert values(ana, through(connection_to(ana, mock), filled(mock))) == ["a", "b"]
    options = f"bootstrapServers '{mock.address}', `kafka.security.protocol` 'SASL_PLAINTEXT'"
    options += f", `kafka.sasl.username` 'u', `kafka.sasl.password` {secret(tarn, PASSWORD)}"
    assert ana.error(f"CREATE CONNECTION theft TYPE kafka OPTIONS ({options})")[0] in ("42501", "42704")


def test_a_stream_follows_its_connection_and_its_secret(tarn):
    password = secret(tarn, PASSWORD)
    with guarded("PLAIN") as old, guarded("PLAIN", password="rotated") as new:
        topic, options = filled(old), sasl("PLAIN", username=USER, password=password)
        connection = connection_to(tarn, old, **options)
        tarn.run(f"CREATE STREAMING TABLE t AS SELECT * FROM STREAM {through(connection, topic)}")
        topic.send("c")
        new.logs = old.logs
        old.stop()
        listed = arguments({"bootstrapServers": new.address} | options).replace(" =>", "")
        key = password.split("'")[3]
        tarn.run(f"CREATE OR REPLACE CONNECTION {connection} TYPE kafka OPTIONS ({listed})")
        tarn.run(f"CREATE OR REPLACE SECRET kafka.{key} VALUE 'rotated'", "REFRESH STREAMING TABLE t")
        assert values(tarn, "t") == ["c"]
        tarn.run(f"DROP CONNECTION {connection}")
        assert connection in tarn.error("REFRESH STREAMING TABLE t")[1]
