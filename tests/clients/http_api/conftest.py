"""The HTTP APIs, with Databricks' SDK and the Delta Sharing client. They run in an environment of their own."""

import pytest

from callers import Caller, http_url
from logins import new_user


@pytest.fixture
def url(server):
    return http_url(server)


@pytest.fixture
def admin(url, tarn):
    """Admin over HTTP, in the schema of `tarn`."""
    return Caller.with_new_token(url, tarn)


@pytest.fixture
def ana(url, tarn):
    """A new user who may use the schema of `tarn`, and nothing in it."""
    user = Caller.with_new_token(url, tarn, new_user(tarn))
    tarn.run(
        f"GRANT USE CATALOG ON CATALOG main TO {user.name}", f"GRANT USE SCHEMA ON SCHEMA {user.schema} TO {user.name}"
    )
    return user


@pytest.fixture
def volume(tarn, admin):
    """The path of an empty volume, `v`."""
    tarn.run("CREATE VOLUME v")
    return f"/Volumes/main/{admin.schema}/v"


@pytest.fixture
def people(tarn, ana):
    """A table of which ana sees the even rows, masked. Every text that is hidden from her holds `secret`."""
    tarn.run(
        """CREATE TABLE people AS
           SELECT id, if(id % 2 = 0, 'a name that all may see ', 'the secret name of a row ') || id AS name,
                  'a secret card number ' || id AS card, 'secret' AS pin, 'a long and secret note ' || id AS note,
                  named_struct('street', 'a secret street, number ' || id) AS home,
                  array(if(id % 2 = 0, 'a tag that all may see', 'the secret tag of a row')) AS tags
           FROM range(100)""",
        "CREATE FUNCTION even(id BIGINT) RETURN id % 2 = 0 OR is_member('admins')",
        "CREATE FUNCTION tail(text STRING) RETURN if(is_member('admins'), text, right(text, 2))",
        "CREATE FUNCTION blank(text STRING) RETURN nullif(text, if(is_member('admins'), '', text))",
        "CREATE FUNCTION nowhere(home STRUCT<street: STRING>) RETURN CASE WHEN is_member('admins') THEN home END",
        "ALTER TABLE people SET ROW FILTER even ON (id)",
        "ALTER TABLE people ALTER COLUMN card SET MASK tail",
        "ALTER TABLE people ALTER COLUMN pin SET MASK blank",
        "ALTER TABLE people ALTER COLUMN note SET MASK blank",
        "ALTER TABLE people ALTER COLUMN home SET MASK nowhere",
        f"GRANT SELECT ON people TO {ana.name}",
    )
