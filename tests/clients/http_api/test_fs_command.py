"""`tarn fs ls | cp | rm`."""

import re
from io import BytesIO

import pytest

from callers import command

TREE = {"a.txt": b"a", "empty": None, "sub": None, "sub/b c#?%41é.bin": bytes(range(256)) * 40_000}


@pytest.fixture
def fs(binary, admin):
    """Runs the command, and returns its exit code, output and errors."""
    return lambda *words, token=admin.token: command(binary, "fs", *words, TARN_URL=admin.url, TARN_TOKEN=token)


@pytest.fixture
def tree(tmp_path):
    (root := tmp_path / "tree").mkdir()
    for name, content in TREE.items():
        (root / name).mkdir() if content is None else (root / name).write_bytes(content)
    return root


def contents(root):
    return {str(path.relative_to(root)): None if path.is_dir() else path.read_bytes() for path in root.rglob("*")}


def failure(outcome):
    code, output, errors = outcome
    assert (code, output) == (1, "")
    return errors


def test_a_file_goes_into_a_folder_or_to_a_name(fs, volume, tree, tmp_path):
    for target in [volume, f"{volume}/named", f"dbfs:{volume}/new/"]:
        assert fs("cp", tree / "a.txt", target) == (0, "", "")
    assert fs("ls", volume) == (0, "a.txt\nnamed\nnew/\n", "")
    assert re.fullmatch(r" +1  \d{4}-\S+Z  a.txt\n", fs("ls", "-l", f"{volume}/new")[1])
    assert fs("cp", f"{volume}/named", tmp_path)[0] == 0
    assert (tmp_path / "named").read_bytes() == b"a"


def test_a_folder_is_copied_up_across_and_down(fs, volume, tree, tmp_path):
    assert "--recursive" in failure(fs("cp", tree, volume))
    for source, target in [(tree, f"{volume}/1"), (f"{volume}/1", f"{volume}/2"), (f"{volume}/2", tmp_path / "back")]:
        assert fs("cp", "-r", source, target) == (0, "", "")
    assert contents(tmp_path / "back") == TREE


def test_nothing_is_replaced_without_overwrite(fs, volume, tree):
    local, remote = tree / "a.txt", f"{volume}/a.txt"
    fs("cp", local, remote)
    local.write_bytes(b"newer")
    assert "--overwrite" in failure(fs("cp", local, remote))
    assert "--overwrite" in failure(fs("cp", remote, local))
    assert local.read_bytes() == b"newer"
    assert fs("cp", "--overwrite", remote, local)[0] == 0
    assert local.read_bytes() == b"a"


def test_a_full_folder_is_deleted_only_with_recursive_and_a_volume_stays(fs, volume, tree):
    fs("cp", "-r", tree, volume)
    assert "--recursive" in failure(fs("rm", f"{volume}/sub"))
    assert [fs("rm", f"{volume}/{name}")[0] for name in ["a.txt", "empty"]] == [0, 0]
    assert fs("ls", volume)[1] == "sub/\n"
    assert fs("rm", "-r", volume) == fs("ls", volume) == (0, "", "")


@pytest.mark.parametrize("name", ["a\tb", "a\nb", "x/../ab", "a*"])
def test_a_path_never_stands_for_another_file(admin, fs, volume, name):
    admin.sdk.files.upload(f"{volume}/ab", BytesIO(b"kept"))
    failure(fs("rm", f"{volume}/{name}"))
    assert fs("ls", volume)[1] == "ab\n"


def test_a_failure_says_what_is_wrong_and_leaves_no_file(fs, volume, tree, tmp_path):
    assert "no file" in failure(fs("cp", f"{volume}/missing", tmp_path / "copy"))
    assert str(tree / "missing") in failure(fs("cp", tree / "missing", volume))
    assert "not in a volume" in failure(fs("cp", tree / "a.txt", tmp_path / "copy"))
    assert "not in a volume" in failure(fs("rm", tree / "a.txt"))
    assert "does not exist" in failure(fs("ls", f"{volume}_missing"))
    assert "no valid token" in failure(fs("ls", volume, token="wrong"))
    assert "TARN_TOKEN" in failure(fs("ls", volume, token=""))
    assert not (tmp_path / "copy").exists()
    assert (contents(tree), fs("ls", volume)[1]) == (TREE, "")


def test_a_large_file_that_is_refused_gets_the_reason(fs, ana, volume, tmp_path):
    (large := tmp_path / "large").write_bytes(bytes(30 << 20))
    assert "permission denied" in failure(fs("cp", large, volume, token=ana.token))
