"""The console's cookie: what it is, where it counts, and what ends it."""

from http.cookies import SimpleCookie

import pytest

from benches.server import serve
from callers import Http, browser, http_url
from certificates import certify
from client import Client
from logins import PASSWORD, new_user
from own_server import eventually

LOGIN, ME = "/api/console/login", "/api/console/me"
ELSEWHERE = "http://127.0.0.1:1"


def test_the_cookie_is_kept_from_scripts_and_other_sites(url, ana):
    response = Http(url, Origin=url).post(LOGIN, json={"user": ana.name, "password": PASSWORD})
    assert response.json() == {"user": ana.name, "is_admin": False}
    [cookie] = SimpleCookie(response.headers["Set-Cookie"]).values()
    assert (cookie["httponly"], cookie["samesite"], cookie["path"], cookie["secure"]) == (True, "Strict", "/api", "")
    assert response.headers["Cache-Control"] == "no-store"
    assert Http(url, Authorization=f"Bearer {cookie.value}").get(ME).status_code == 401


def test_over_tls_the_cookie_is_secure(binary, tmp_path):
    certificate, key = certify(tmp_path)
    with serve(binary, tmp_path, "--tls-cert", certificate, "--tls-key", key) as server, server.connect() as admin:
        attempt = {"user": new_user(Client(admin)), "password": PASSWORD}
        response = Http(http_url(server)).post(LOGIN, json=attempt, verify=certificate)
        assert [cookie.secure for cookie in response.cookies] == [True]


def test_a_wrong_password_and_an_unknown_user_are_told_alike(url, ana):
    known, unknown = (Http(url).post(LOGIN, json={"user": user, "password": "no"}) for user in [ana.name, "nobody"])
    assert (known.status_code, unknown.status_code, list(known.cookies)) == (401, 401, [])
    assert known.text.replace(ana.name, "nobody") == unknown.text


@pytest.mark.parametrize(
    "headers",
    [{"Origin": ELSEWHERE}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}, {"Sec-Fetch-Site": "cross-site"}],
)
def test_another_origin_can_neither_log_in_nor_use_the_cookie(url, ana, headers):
    page, attempt = browser(url, ana.name), {"user": ana.name, "password": PASSWORD}
    answers = [
        page.post(LOGIN, json=attempt, headers=headers),
        page.get(ME, headers=headers),
        page.post("/api/console/query", json={"sql": "SELECT 1"}, headers=headers),
        page.post("/api/2.0/sql/statements", json={"statement": "SELECT 1"}, headers=headers),
    ]
    assert [answer.status_code for answer in answers] == [403] * 4
    assert not any("Access-Control-Allow-Origin" in answer.headers for answer in answers)


def test_a_change_by_cookie_must_state_its_origin(url, ana):
    page = browser(url, ana.name)
    del page.headers["Origin"]
    assert page.post("/api/console/logout").status_code == 403
    assert page.get(ME).json()["user"] == ana.name


def test_logging_out_ends_that_login_alone_and_rolls_back_its_sessions(url, ana, tarn):
    page, other = browser(url, ana.name), browser(url, ana.name)
    cookies = page.cookies.copy()
    assert page.events("BEGIN", session="tab")[-1]["in_transaction"]
    assert page.post("/api/console/logout").status_code == 200
    assert list(page.cookies) == []
    assert (page.get(ME, cookies=cookies).status_code, other.get(ME).status_code) == (401, 200)
    eventually(lambda: not tarn.rows(f"SELECT 1 FROM pg_stat_activity WHERE usename = '{ana.name}'"))


@pytest.mark.parametrize(
    "change", ["ALTER USER {} PASSWORD 'another password'", "ALTER USER {} DISABLE", "DROP USER {}"]
)
def test_a_login_ends_with_its_password(url, ana, tarn, change):
    page = browser(url, ana.name)
    tarn.run(change.format(ana.name))
    assert page.get(ME).status_code == 401


def test_a_login_does_not_pass_to_a_new_user_of_the_same_name(url, ana, tarn):
    page = browser(url, ana.name)
    tarn.run(f"DROP USER {ana.name}", f"CREATE USER {ana.name} PASSWORD '{PASSWORD}'")
    assert page.get(ME).status_code == 401


def test_a_login_by_token_ends_with_the_token(url, ana, tarn):
    [(token, token_id, _)] = tarn.rows(f"CREATE TOKEN FOR {ana.name}")
    page = browser(url, "token", token)
    assert page.get(ME).json()["user"] == ana.name
    tarn.run(f"DROP TOKEN '{token_id}'")
    assert page.get(ME).status_code == 401


def test_the_page_may_load_only_its_own_files(url):
    first, second = (Http(url).get("/").headers["Content-Security-Policy"] for _ in range(2))
    assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(first.split("; "))
    assert "unsafe" not in first
    assert first != second, "the nonce is the same"
