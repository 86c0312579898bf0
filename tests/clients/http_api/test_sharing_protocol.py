"""The parts of Delta Sharing's protocol that other connectors use and the Python client does not, and files' links."""

import json
import time
from datetime import datetime

import pytest
import requests

from sharing_offer import DELTA_FORMAT, Offer


@pytest.fixture
def offer(tarn, tmp_path):
    offer = Offer(tarn, tmp_path)
    offer.add_people()
    return offer


def lines_of(answer):
    assert (answer.status_code, answer.headers["content-type"]) == (200, "application/x-ndjson; charset=utf-8")
    return [next(iter(json.loads(line).items())) for line in answer.iter_lines()]


def pages_of(offer, route):
    pages, token = [], None
    while token or not pages:
        page = offer.request(route, params={"maxResults": 2, "pageToken": token}).json()
        pages.append([item["name"] for item in page["items"]])
        token = page.get("nextPageToken")
    return pages


def test_listings_come_in_pages(tarn, offer):
    for schema, table in ["ax", "ay", "az", "bw"]:
        tarn.run(f"CREATE TABLE {table} (n INT)", f"ALTER SHARE {offer.share} ADD TABLE {table} AS {schema}.{table}")
    more = [f"{offer.share}{n}" for n in range(2)]
    for share in more:
        tarn.run(f"CREATE SHARE {share}", f"GRANT SELECT ON SHARE {share} TO RECIPIENT {offer.recipient}")
    assert pages_of(offer, "/shares") == [[offer.share, more[0]], [more[1]]]
    assert pages_of(offer, f"/shares/{offer.share}/schemas") == [["a", "b"], ["sales"]]
    assert pages_of(offer, f"/shares/{offer.share}/schemas/a/tables") == [["x", "y"], ["z"]]
    assert pages_of(offer, f"/shares/{offer.share}/all-tables") == [["x", "y"], ["z", "w"], ["t"]]
    assert pages_of(offer, f"/shares/{more[0]}/all-tables") == [[]]


def test_the_version_is_in_a_header(offer):
    head = offer.request(f"/shares/{offer.share}/schemas/sales/tables/t", "HEAD")
    latest = [head, offer.ask("version"), offer.ask("metadata"), offer.ask("query")]
    assert [answer.headers["delta-table-version"] for answer in latest] == ["2"] * 4
    older = [offer.ask("query", json={"version": 1}), offer.ask("changes", params={"startingVersion": 1})]
    assert [answer.headers["delta-table-version"] for answer in older] == ["1"] * 2


def test_hints_and_nulls_in_a_query_are_taken(offer):
    hints = {"predicateHints": ["id > 0"], "jsonPredicateHints": "{}", "limitHint": 9, "maxFiles": 100}
    assert len(offer.files(**hints, version=None, includeRefreshToken=True)) == 2


def test_a_stream_is_told_the_files_that_each_commit_added_and_removed(tarn, offer):
    tarn.run("DELETE FROM t WHERE id = 3", "INSERT INTO t VALUES (4, 'di')", "OPTIMIZE t")
    told = lines_of(offer.ask("query", json={"startingVersion": 2}))
    assert [(kind, line["version"]) for kind, line in told[2:]] == [("add", 2), ("remove", 3), ("add", 4)]
    assert told[2][1]["id"] == told[3][1]["id"]
    assert len(lines_of(offer.ask("query", json={"startingVersion": 2, "endingVersion": 2}))) == 3


@pytest.mark.parametrize("headers", [{}, DELTA_FORMAT], ids=["parquet", "delta"])
def test_the_files_of_a_named_version_carry_it_and_its_time(offer, headers):
    [(_, file)] = lines_of(offer.ask("query", json={"version": 1}, headers=headers))[2:]
    millis = round(datetime.fromisoformat(offer.time_of(1)).timestamp() * 1000)
    assert (file.get("version"), file.get("timestamp")) == (1, millis)


def test_the_scheme_of_file_ids_is_echoed(offer):
    assert offer.ask("query", headers={"fileidhash": "Delta"}).headers.get("fileidhash") == "delta"
    assert offer.ask("query", headers={"fileidhash": "other"}).status_code == 400


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("query", {"json": {"version": 1, "timestamp": "2026-01-01T00:00:00Z"}}),
        ("query", {"json": {"version": 1, "startingVersion": 1}}),
        ("query", {"json": {"version": -1}}),
        ("query", {"json": {"timestamp": "yesterday"}}),
        ("query", {"data": "{"}),
        ("changes", {}),
        ("changes", {"params": {"startingVersion": "one"}}),
        ("changes", {"params": {"startingVersion": -1}}),
        ("changes", {"params": {"startingVersion": 9}}),
        ("changes", {"params": {"startingVersion": 2, "endingVersion": 1}}),
    ],
    ids=str,
)
def test_a_bad_request_is_refused_in_the_shape_of_the_protocol(offer, verb, options):
    answer = offer.ask(verb, **options)
    assert (answer.status_code, answer.json().get("errorCode")) == (400, "INVALID_PARAMETER_VALUE")


def test_no_answer_names_the_table_or_its_folder_here(tarn, offer):
    folder, [schema] = tarn.location(), tarn.column("SELECT current_schema()")
    answers = [offer.ask("query"), offer.ask("query", headers=DELTA_FORMAT), offer.ask("query", json={"version": 9})]
    link = offer.files()[0]["url"]
    for file in folder.glob("*.parquet"):
        file.unlink()
    answers.append(requests.get(link))
    assert [answer.status_code for answer in answers] == [200, 200, 400, 404]
    assert [answer.text for answer in answers if folder.name in answer.text or schema in answer.text] == []


def test_a_link_serves_its_file_whole_or_in_ranges_without_a_token(offer):
    [file] = offer.files(version=1)
    whole, size = requests.get(file["url"]).content, file["size"]
    assert (whole[:4], len(whole)) == (b"PAR1", size)
    head = requests.head(file["url"]).headers
    assert (head["content-length"], head["accept-ranges"]) == (str(size), "bytes")
    ranges = {"4-9": (4, 9), "10-": (10, size - 1), "-8": (size - 8, size - 1), "5-999999": (5, size - 1)}
    for asked, (first, last) in ranges.items():
        part = requests.get(file["url"], headers={"Range": f"bytes={asked}"})
        assert (part.status_code, part.headers["content-range"]) == (206, f"bytes {first}-{last}/{size}")
        assert part.content == whole[first : last + 1]
    assert requests.get(file["url"], headers={"Range": f"bytes={size}-"}).status_code == 416


def test_a_link_lasts_longer_than_the_quarter_of_an_hour_before_which_spark_renews_it(offer):
    asked = time.time()
    assert offer.files()[0]["expirationTimestamp"] / 1000 > asked + 30 * 60


def test_an_altered_link_is_refused(offer):
    base, signed = offer.files()[0]["url"].split("?")[0].rsplit("/", 1)
    places = range(0, len(signed), 9)
    altered = [signed[:at] + ("B" if signed[at] == "A" else "A") + signed[at + 1 :] for at in places]
    assert requests.get(f"{base}/{signed}").status_code == 200
    assert {requests.get(f"{base}/{link}").status_code for link in [*altered, signed[:-4], "x"]} == {403}
