"""The Files API: the files and folders of volumes."""

import random
from hashlib import sha256
from http.client import HTTPConnection
from io import BytesIO
from urllib.parse import quote, urlsplit

import pytest
from databricks.sdk.errors import AlreadyExists, BadRequest, NotFound, PermissionDenied

from callers import Caller
from own_server import PATIENCE, eventually

FILES, FOLDERS = "/api/2.0/fs/files", "/api/2.0/fs/directories"
# Over this size the SDK would rather send a file in parts.
LARGE = (50 << 20) + 1


@pytest.fixture
def files(admin):
    return admin.sdk.files


@pytest.fixture
def outside(admin, tarn, tmp_path):
    """The path of an external volume in `tmp_path / "inside"`, which has a secret beside it."""
    (tmp_path / "inside").mkdir()
    (tmp_path / "secret.txt").write_text("secret")
    tarn.run(f"CREATE EXTERNAL VOLUME e LOCATION '{tmp_path / 'inside'}'")
    return f"/Volumes/main/{admin.schema}/e"


def content(files, path):
    with files.download(path).contents as stream:
        return stream.read()


def names(files, path, **options):
    return [entry.name for entry in files.list_directory_contents(path, **options)]


def verbatim(caller, method, path, body=None, **headers):
    """Sends a path without tidying it, as `requests` would."""
    connection = HTTPConnection(urlsplit(caller.url).netloc, timeout=PATIENCE)
    connection.request(method, path, body, {"Authorization": f"Bearer {caller.token}", **headers})
    return connection


def test_a_file_is_uploaded_read_by_sql_and_deleted(files, tarn, volume):
    path = f"{volume}/new/folder/a.csv"
    files.upload(path, BytesIO(b"n\n1\n"))
    assert content(files, path) == b"n\n1\n"
    assert files.get_metadata(path).content_length == 4
    assert tarn.column(f"SELECT n FROM read_files('{path}')") == [1]
    files.delete(path)
    for call in [files.download, files.get_metadata, files.delete]:
        with pytest.raises(NotFound):
            call(path)


def test_a_file_is_replaced_unless_that_is_declined(files, volume):
    path = f"{volume}/a"
    files.upload(path, BytesIO(b"first"), overwrite=False)
    with pytest.raises(AlreadyExists):
        files.upload(path, BytesIO(b"second"), overwrite=False)
    assert content(files, path) == b"first"
    files.upload(path, BytesIO(b""), overwrite=True)
    assert content(files, path) == b""


def test_a_large_file_goes_up_and_comes_down_whole(files, volume, tmp_path):
    data, path = random.Random(1).randbytes(LARGE), f"{volume}/large"
    (tmp_path / "up").write_bytes(data)
    files.upload_from(path, str(tmp_path / "up"))
    with pytest.raises(AlreadyExists):
        files.upload(path, BytesIO(bytes(LARGE)), overwrite=False)
    files.download_to(path, str(tmp_path / "down"), use_parallel=True)
    copies = [content(files, path), (tmp_path / "down").read_bytes()]
    assert [sha256(copy).digest() for copy in copies] == [sha256(data).digest()] * 2
    assert names(files, volume) == ["large"]


@pytest.mark.parametrize("sent", [10, 9 << 20])
def test_an_upload_that_is_cut_short_leaves_the_old_file(admin, files, tarn, outside, tmp_path, sent):
    files.upload(f"{outside}/a", BytesIO(b"old"))
    connection = verbatim(admin, "PUT", f"{FILES}{outside}/a", bytes(sent), **{"Content-Length": str(sent + 1)})
    assert names(files, outside) == ["a"]
    connection.close()
    puts = f"SELECT 1 FROM system.access.audit WHERE action_name = 'filesPut' AND request_params.path = '{outside}/a'"
    eventually(lambda: len(tarn.rows(puts)) == 2)
    assert [(file.name, file.read_bytes()) for file in (tmp_path / "inside").iterdir()] == [("a", b"old")]


@pytest.mark.parametrize(
    ("asked", "status", "extent", "body"),
    [
        ("2-4", 206, "2-4/10", b"234"),
        ("7-", 206, "7-9/10", b"789"),
        ("-2", 206, "8-9/10", b"89"),
        ("8-99", 206, "8-9/10", b"89"),
        ("10-", 416, "*/10", b""),
        ("0-1,4-5", 200, None, b"0123456789"),
    ],
)
def test_a_range_of_a_file(admin, files, volume, asked, status, extent, body):
    files.upload(f"{volume}/a", BytesIO(b"0123456789"))
    response = admin.http.get(f"{FILES}{volume}/a", headers={"Range": f"bytes={asked}"})
    assert (response.status_code, response.content) == (status, body)
    assert response.headers.get("Content-Range") == (extent and f"bytes {extent}")


def test_folders_are_made_listed_in_pages_and_deleted_when_empty(files, volume):
    assert names(files, volume) == []
    for _ in range(2):
        files.create_directory(f"{volume}/d/empty")
    for name in "ab":
        files.upload(f"{volume}/d/{name}", BytesIO(b"123"))
    listed = list(files.list_directory_contents(f"{volume}/d/", page_size=1))
    assert [(it.path, it.is_directory, it.file_size) for it in listed] == [
        (f"{volume}/d/a", False, 3),
        (f"{volume}/d/b", False, 3),
        (f"{volume}/d/empty/", True, None),
    ]
    files.get_directory_metadata(f"{volume}/d/empty")
    for full in [volume, f"{volume}/d"]:
        with pytest.raises(BadRequest):
            files.delete_directory(full)
    files.delete_directory(f"{volume}/d/empty")
    for call in [files.get_directory_metadata, lambda path: names(files, path)]:
        with pytest.raises(NotFound):
            call(f"{volume}/d/empty")


def test_a_file_and_a_folder_do_not_take_each_others_place(admin, files, volume):
    files.upload(f"{volume}/d/a", BytesIO(b"kept"))
    attempts = {
        ("PUT", f"{FILES}{volume}"): 409,
        ("PUT", f"{FILES}{volume}/d"): 409,
        ("PUT", f"{FILES}{volume}/d/a/b"): 409,
        ("PUT", f"{FOLDERS}{volume}/d/a"): 409,
        ("GET", f"{FILES}{volume}/d"): 404,
        ("GET", f"{FILES}{volume}/d/a/b"): 404,
        ("GET", f"{FOLDERS}{volume}/d/a"): 404,
        ("DELETE", f"{FILES}{volume}/d"): 404,
        ("DELETE", f"{FOLDERS}{volume}/d/a"): 404,
    }
    assert {attempt: admin.http.request(*attempt).status_code for attempt in attempts} == attempts
    assert content(files, f"{volume}/d/a") == b"kept"


@pytest.mark.parametrize("name", ["a b+c", "50%25", "a?b#c", "*[1]{a,b}", "日本語 🦀", ".hidden", "_x", "a\\b:c"])
def test_an_awkward_name_is_kept_as_it_is(files, outside, tmp_path, name):
    files.upload(f"{outside}/{name}/{name}", BytesIO(b"x"))
    assert (tmp_path / "inside" / name / name).read_bytes() == b"x"
    [folder], [file] = (files.list_directory_contents(path) for path in [outside, f"{outside}/{name}"])
    assert (folder.name, file.name, file.path) == (name, name, f"{outside}/{name}/{name}")
    assert content(files, file.path) == b"x"
    files.delete(file.path)
    files.delete_directory(folder.path)
    assert names(files, outside) == []


@pytest.mark.parametrize("name", ["a#1", ".tarn-tmp-a", "n" * 300], ids=["numbered", "temporary", "long"])
def test_a_name_that_cannot_be_kept_is_the_clients_fault(admin, files, volume, name):
    """An SDK tries again after a 500."""
    assert admin.http.put(f"{FILES}{volume}/{quote(name)}").status_code == 400
    assert names(files, volume) == []


@pytest.mark.parametrize("way", ["../secret.txt", "%2e%2e/secret.txt", "..%2Fsecret.txt", "link", "up/secret.txt"])
def test_no_path_leads_out_of_a_volume(admin, ana, tarn, outside, tmp_path, way):
    (tmp_path / "inside/link").symlink_to(tmp_path / "secret.txt")
    (tmp_path / "inside/up").symlink_to(tmp_path)
    tarn.run(f"GRANT READ VOLUME, WRITE VOLUME ON VOLUME e TO {ana.name}")
    for caller in [admin, ana]:
        for method in ["GET", "PUT", "DELETE"]:
            assert verbatim(caller, method, f"{FILES}{outside}/{way}").getresponse().status in (400, 403)
        for method, path in [("GET", "up"), ("GET", ".."), ("PUT", "up/new"), ("PUT", "../new")]:
            assert verbatim(caller, method, f"{FOLDERS}{outside}/{path}").getresponse().status in (400, 403)
    assert (tmp_path / "secret.txt").read_text() == "secret"
    assert not (tmp_path / "new").exists()


def test_not_even_an_admin_reaches_a_file_that_is_in_no_volume(admin, outside, tmp_path):
    assert admin.http.get(FILES + quote(str(tmp_path / "secret.txt"))).status_code == 400
    assert admin.http.get(f"{FILES}{outside}_missing/a").status_code == 404


def test_reading_and_writing_each_need_their_privilege(ana, files, tarn, volume):
    files.upload(f"{volume}/a", BytesIO(b"kept"))
    files.create_directory(f"{volume}/d")
    hers = ana.sdk.files
    for path in [f"{volume}/a", f"{volume}/missing"]:
        with pytest.raises(PermissionDenied):
            hers.download(path)
    with pytest.raises(PermissionDenied):
        names(hers, volume)
    tarn.run(f"GRANT READ VOLUME ON VOLUME v TO {ana.name}")
    assert (names(hers, volume), content(hers, f"{volume}/a")) == (["a", "d"], b"kept")
    writes = [
        lambda: hers.upload(f"{volume}/a", BytesIO(b"hers")),
        lambda: hers.delete(f"{volume}/a"),
        lambda: hers.create_directory(f"{volume}/e"),
        lambda: hers.delete_directory(f"{volume}/d"),
    ]
    for write in writes:
        with pytest.raises(PermissionDenied):
            write()
    tarn.run(f"GRANT WRITE VOLUME ON VOLUME v TO {ana.name}")
    for write in writes:
        write()
    assert names(files, volume) == ["e"]


def test_a_volume_in_a_bucket(keyless, s3):
    wire, volume, data = keyless.connect(), "/Volumes/main/default/v", random.Random(1).randbytes(9 << 20)
    s3.bind(wire)
    wire.run(f"CREATE EXTERNAL VOLUME v LOCATION '{s3.url}/v'")
    files = Caller.with_new_token(keyless.http, wire).sdk.files
    assert names(files, volume) == []
    for name, body in {"in parts": data, "small #é": b"x"}.items():
        files.upload(f"{volume}/d/{name}", BytesIO(body), overwrite=False)
        with pytest.raises(AlreadyExists):
            files.upload(f"{volume}/d/{name}", BytesIO(bytes(len(body))), overwrite=False)
        assert sha256(content(files, f"{volume}/d/{name}")).digest() == sha256(body).digest()
    with pytest.raises(BadRequest):
        files.delete_directory(f"{volume}/d")
    for entry in files.list_directory_contents(f"{volume}/d"):
        files.delete(entry.path)
    files.delete_directory(f"{volume}/d")
    with pytest.raises(NotFound):
        names(files, f"{volume}/d")
    assert not s3.listed("v/")


def test_a_browser_is_told_not_to_run_a_file(admin, files, volume):
    files.upload(f"{volume}/a.html", BytesIO(b"<script></script>"))
    headers = admin.http.get(f"{FILES}{volume}/a.html").headers
    assert (headers["Content-Type"], headers["X-Content-Type-Options"]) == ("application/octet-stream", "nosniff")
    assert "sandbox" in headers["Content-Security-Policy"]
