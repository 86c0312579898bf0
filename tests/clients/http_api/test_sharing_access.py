"""What a recipient may have, and how it is taken away: tokens, grants, filters and masks, and the records of it all."""

import json
import re
from urllib.parse import urlsplit

import pytest
import requests

from benches.server import serve
from client import bag
from logins import guest, refusal
from own_server import eventually, own_server
from sharing_offer import DELTA_FORMAT, MAPPING, PEOPLE, Offer, refusal_of, unique

FUNCTIONS = ["CREATE FUNCTION hide(s STRING) RETURN '*'", "CREATE FUNCTION few(id INT) RETURN id = 1"]
TAG = "ALTER TABLE t ALTER COLUMN name SET TAGS ('pii' = 'name')"
BY_TAG = "FOR TABLES MATCH COLUMNS has_tag('pii') AS c ON COLUMN c"
PROTECTIONS = {
    "mask": ["ALTER TABLE t ALTER COLUMN name SET MASK hide"],
    "filter": ["ALTER TABLE t SET ROW FILTER few ON (id)"],
    "policy": [TAG, f"CREATE POLICY p ON SCHEMA {{schema}} COLUMN MASK hide TO `account users` {BY_TAG}"],
    "policy that spares the owner": [
        f"CREATE POLICY p ON SCHEMA {{schema}} COLUMN MASK hide TO `account users` EXCEPT admin {BY_TAG}",
        TAG,
    ],
}
WITHDRAWALS = {
    "revoke": ["REVOKE SELECT ON SHARE {share} FROM RECIPIENT {recipient}"],
    "rotate": ["ALTER RECIPIENT {recipient} ROTATE TOKEN"],
    "remove": ["ALTER SHARE {share} REMOVE TABLE t"],
    "end history": ["ALTER SHARE {share} REMOVE TABLE t", "ALTER SHARE {share} ADD TABLE t AS sales.t WITHOUT HISTORY"],
    "drop table": ["DROP TABLE t"],
    "drop share": ["DROP SHARE {share}"],
    "drop recipient": ["DROP RECIPIENT {recipient}"],
}


@pytest.fixture
def offer(tarn, tmp_path):
    return Offer(tarn, tmp_path)


def run(offer, statements):
    [schema] = offer.admin.column("SELECT current_schema()")
    offer.admin.run(*(text.format(schema=schema, share=offer.share, recipient=offer.recipient) for text in statements))


def statuses(offer):
    """Of each way to ask about the table `t`."""
    answers = [offer.ask(verb) for verb in ["version", "metadata", "query"]]
    answers += [
        offer.ask("query", json=body, headers=DELTA_FORMAT) for body in [{"version": 1}, {"startingVersion": 1}]
    ]
    return {answer.status_code for answer in [*answers, offer.ask("changes", params={"startingVersion": 1})]}


@pytest.mark.parametrize("how", WITHDRAWALS | PROTECTIONS)
def test_a_link_dies_with_the_right_that_it_came_from(offer, how):
    offer.add_people()
    link = offer.files()[0]["url"]
    assert requests.get(link).status_code == 200
    run(offer, FUNCTIONS + (WITHDRAWALS | PROTECTIONS)[how])
    assert (requests.get(link).status_code, requests.head(link).status_code) == (403, 403)


@pytest.mark.parametrize("how", PROTECTIONS)
def test_a_table_that_gains_a_filter_or_mask_is_withheld_and_cannot_be_added(tarn, offer, how):
    offer.add_people()
    assert statuses(offer) == {200}
    run(offer, FUNCTIONS + PROTECTIONS[how])
    assert statuses(offer) == {403}
    offer.remove()
    assert tarn.error(f"ALTER SHARE {offer.share} ADD TABLE t")[0] == "42501"


def test_a_table_is_served_again_when_its_mask_goes(tarn, offer):
    offer.add_people()
    run(offer, FUNCTIONS + PROTECTIONS["mask"])
    assert refusal_of(offer.read)[0] == 403
    tarn.run("ALTER TABLE t ALTER COLUMN name DROP MASK")
    assert offer.read() == bag(PEOPLE)


def test_dropping_a_masked_column_does_not_release_the_files_that_hold_it(tarn, offer):
    offer.add_people(MAPPING)
    run(offer, [*FUNCTIONS, *PROTECTIONS["mask"], "ALTER TABLE t DROP COLUMN name"])
    assert refusal_of(offer.read)[0] == refusal_of(offer.read, version=1)[0] == 403


@pytest.mark.parametrize("how", ["mask", "policy"])
def test_replacing_a_table_does_not_release_the_versions_with_a_masked_column(tarn, offer, how):
    offer.add_people()
    run(offer, [*FUNCTIONS, *PROTECTIONS[how], "CREATE OR REPLACE TABLE t AS SELECT id FROM t"])
    assert refusal_of(offer.read, version=1)[0] == 403


@pytest.mark.parametrize(
    "loss",
    [
        "REVOKE SELECT ON TABLE t FROM {owner}",
        "DENY SELECT (name) ON TABLE t TO {owner}",
        "REVOKE USE SCHEMA ON SCHEMA {schema} FROM {owner}",
    ],
)
def test_a_recipient_has_no_more_than_the_owner_of_the_share(server, tarn, offer, loss):
    offer.add_people()
    with guest(server, tarn) as owner:
        tarn.run(f"GRANT SELECT ON TABLE t TO {owner.name}", f"ALTER SHARE {offer.share} OWNER TO {owner.name}")
    link = offer.files()[0]["url"]
    tarn.run(loss.format(owner=owner.name, schema=owner.schema))
    assert statuses(offer) == {requests.get(link).status_code} == {403}


def test_a_share_that_is_not_granted_is_as_one_that_does_not_exist(offer):
    offer.add_people()
    offer.revoke()
    assert offer.client().list_shares() == []
    assert statuses(offer) == {404}
    for route in ["", "/schemas", "/all-tables", "/schemas/sales/tables"]:
        ungranted, unknown = (offer.request(f"/shares/{name}{route}") for name in [offer.share, "unknown"])
        assert (ungranted.status_code, ungranted.text.replace(offer.share, "unknown")) == (404, unknown.text)


def test_a_new_recipient_of_an_old_name_inherits_nothing(tarn, offer):
    old = offer.token
    tarn.run(f"DROP RECIPIENT {offer.recipient}")
    offer.take_profile(f"CREATE RECIPIENT {offer.recipient}")
    assert offer.client().list_shares() == []
    assert offer.request("/shares", token=old).status_code == 401


def test_rotation_ends_old_tokens_at_once_or_after_a_grace(offer):
    tokens = [offer.token]

    def rotate(clauses=""):
        offer.rotate(clauses)
        tokens.append(offer.token)
        return [offer.request("/shares", token=token).status_code for token in tokens]

    assert rotate("KEEP OLD FOR INTERVAL 1 DAY") == [200, 200]
    assert rotate() == [401, 401, 200]
    assert rotate("KEEP OLD FOR INTERVAL 1 DAY") == [401, 401, 200, 200]


def test_a_token_expires(offer):
    offer.rotate("EXPIRES IN INTERVAL 1 SECOND")
    eventually(lambda: offer.request("/shares").status_code == 401)
    offer.rotate("EXPIRES IN INTERVAL 1 DAY")
    assert offer.request("/shares").status_code == 200


def test_the_tokens_of_users_and_recipients_do_not_stand_in_for_each_other(server, tarn, offer):
    [users] = tarn.column("SELECT token FROM (CREATE TOKEN)")
    whoami = offer.endpoint.removesuffix("/delta-sharing") + "/api/2.0/preview/scim/v2/Me"
    as_user = [requests.get(whoami, headers={"Authorization": f"Bearer {token}"}) for token in [users, offer.token]]
    assert [answer.status_code for answer in as_user] == [200, 401]
    as_recipient = [offer.request("/shares", token=token) for token in [users, offer.token[:-1], offer.token]]
    assert [answer.status_code for answer in as_recipient] == [401, 401, 200]
    assert requests.get(f"{offer.endpoint}/shares").status_code == 401
    assert "authentication failed" in refusal(server, offer.recipient, offer.token)
    assert "authentication failed" in refusal(server, "admin", offer.token)


def test_a_token_is_shown_once_and_kept_nowhere(binary, tmp_path):
    (folder := tmp_path / "server").mkdir()
    with own_server(binary, folder) as server:
        admin = server.connect()
        offer = Offer(admin, tmp_path)
        offer.add_people()
        assert offer.read() == bag(PEOPLE)
        assert offer.request("/shares", token=f"{offer.token}x").status_code == 401
        assert admin.rows(f"CREATE RECIPIENT IF NOT EXISTS {offer.recipient}") == []
        listings = [f"DESCRIBE RECIPIENT {offer.recipient}", "SHOW RECIPIENTS", "SHOW TOKENS"]
        listings += ["TABLE system.query.history", "TABLE system.access.audit"]
        secret = offer.token[-20:]
        assert [listing for listing in listings if secret in str(admin.rows(listing))] == []
    assert [file for file in folder.rglob("*") if file.is_file() and secret.encode() in file.read_bytes()] == []


def test_what_a_recipient_asks_is_audited(tarn, offer):
    offer.add_people()
    offer.client().list_shares()
    offer.files()
    offer.revoke()
    offer.ask("changes", params={"startingVersion": 1})
    records = tarn.rows(
        f"""SELECT action_name, request_params['share'], request_params['name'], response.status_code, source_ip_address
            FROM system.access.audit
            WHERE service_name = 'deltaSharing' AND user_identity.email = 'recipient {offer.recipient}'
            ORDER BY event_time"""
    )
    assert records == [
        ("deltaSharingListShares", None, None, 200, "127.0.0.1"),
        ("deltaSharingQueryTable", offer.share, "t", 200, "127.0.0.1"),
        ("deltaSharingQueryTableChanges", offer.share, "t", 404, "127.0.0.1"),
    ]


def test_a_rolled_back_recipient_has_no_token(tarn, offer):
    tarn.run("BEGIN")
    offer.take_profile(f"CREATE RECIPIENT {unique('partner')}")
    tarn.run("ROLLBACK")
    assert offer.request("/shares").status_code == 401


def test_shares_tokens_and_links_outlast_a_restart(binary, tmp_path):
    with own_server(binary, tmp_path) as server:
        offer = Offer(server.connect(), tmp_path)
        offer.add_people()
        link = urlsplit(offer.files()[0]["url"])
    with serve(binary, tmp_path) as again:
        http = re.search(r"(http://\S+)/healthz", again.greeting)[1]
        offer.file.write_text(json.dumps(json.loads(offer.file.read_text()) | {"endpoint": f"{http}/delta-sharing"}))
        assert offer.read() == bag(PEOPLE)
        assert requests.get(http + link.path).status_code == 200


def test_profiles_and_links_name_the_public_url(binary, tmp_path):
    with own_server(binary, tmp_path, "--public-url", "https://data.example.com") as server:
        offer = Offer(server.connect(), tmp_path)
        offer.add_people()
        public, offer.endpoint = offer.endpoint, f"{server.http}/delta-sharing"
        assert public == "https://data.example.com/delta-sharing"
        assert offer.files()[0]["url"].startswith(f"{public}/files/")
