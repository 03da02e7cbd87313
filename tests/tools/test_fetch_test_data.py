"""The script that fetches the test data, against a server on loopback."""

import hashlib
import re
import shlex
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import pytest

from tools import fetch_test_data

FILES = {"a.fits": b"first" * 4000, "lat/b+c.fits.gz": b"second" * 4000, "lat/ft2/d.csv": b"third"}
MIDDLE = "lat/b+c.fits.gz"


@pytest.fixture
def server():
    """It serves ``files``, breaks off those in ``cut`` once each, and notes what was ``asked``."""
    state = SimpleNamespace(files=dict(FILES), cut=set(), asked=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name = unquote(self.path[1:])
            state.asked.append(name)
            if name.startswith("moved/"):  # GitHub answers with a redirection too.
                self.send_response(302)
                self.send_header("Location", self.path.removeprefix("/moved"))
                self.end_headers()
            elif (content := state.files.get(name)) is None:
                self.send_error(404)
            else:
                self.send_response(200)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                self.wfile.write(content[: len(content) // 2] if name in state.cut else content)
                state.cut.discard(name)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.02,)).start()
        state.url = f"http://127.0.0.1:{http.server_port}"
        yield state
        http.shutdown()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SCANCLUST_DATA", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.fixture
def fetch(server, folder, tmp_path):
    def run(*arguments, files=FILES):
        lines = [
            f"{name} sha256:{hashlib.sha256(content).hexdigest()} {server.url}/moved/{name}\n"
            for name, content in files.items()
        ]
        (registry := tmp_path / "registry.txt").write_text("".join(lines))
        return fetch_test_data.main(["--registry", str(registry), "--retries", "0", *arguments])

    return run


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def test_files_are_fetched_once(fetch, server, folder, capsys):
    assert fetch() == 0
    assert contents(folder) == FILES
    server.asked.clear()
    assert fetch() == 0
    assert not server.asked
    assert "0 fetched, 3 already there, 0 failed" in capsys.readouterr().out


@pytest.mark.parametrize("fault", ["cut", "wrong hash", "missing"])
def test_a_failure_leaves_no_file_and_the_next_run_resumes(fault, fetch, server, folder, capsys):
    if fault == "cut":
        server.cut.add(MIDDLE)
    else:
        server.files[MIDDLE] = b"other" if fault == "wrong hash" else None
    assert fetch() == 1
    assert contents(folder) == {name: FILES[name] for name in FILES if name != MIDDLE}
    message = capsys.readouterr().err
    assert message.startswith(f"Error: {MIDDLE} ({server.url}")
    assert {"cut": "", "wrong hash": "SHA256", "missing": "404"}[fault] in message

    server.files, server.asked = FILES, []
    assert fetch() == 0
    assert contents(folder) == FILES
    assert server.asked == [f"moved/{MIDDLE}", MIDDLE]


def test_a_broken_transfer_is_tried_again(fetch, server, folder):
    server.cut.add(MIDDLE)
    assert fetch("--retries", "1") == 0
    assert contents(folder) == FILES


def test_an_interruption_leaves_no_half_written_file(fetch, folder, monkeypatch):
    def interrupted(self, url, output_file, store):
        Path(output_file).write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr("pooch.HTTPDownloader.__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fetch()
    assert not folder.exists()


def test_no_folder_is_left_if_nothing_came(fetch, server, folder):
    server.files = {}
    assert fetch() == 1
    assert not folder.exists()


def test_a_users_own_file_is_replaced_only_on_request_and_by_a_good_one(fetch, server, folder):
    folder.mkdir()
    (own := folder / "a.fits").write_bytes(b"mine")
    assert fetch() == 1
    server.files["a.fits"] = b"other"
    assert fetch("--overwrite") == 1
    assert own.read_bytes() == b"mine"
    server.files = FILES
    assert fetch("--overwrite") == 0
    assert contents(folder) == FILES


def test_bad_arguments_are_refused_before_any_request(fetch, server, tmp_path):
    for arguments in (["--retries", "-1"], ["--registry", str(tmp_path / "none.txt")]):
        with pytest.raises(SystemExit):
            fetch(*arguments)
    with pytest.raises(SystemExit):
        fetch(files={"../beside.fits": b""})
    assert not server.asked


def registry_entries():
    return [shlex.split(line) for line in fetch_test_data.REGISTRY.read_text().splitlines()[1:]]


def test_every_file_has_a_hash_and_a_pinned_commit():
    assert registry_entries()
    for _, digest, address in registry_entries():
        assert re.fullmatch("sha256:[0-9a-f]{64}", digest)
        assert re.fullmatch(r"https://github\.com/[\w.-]+/[\w.-]+/raw/[0-9a-f]{40}/\S+", address)


def test_the_manual_credits_every_repository():
    manual = (Path(__file__).parents[2] / "docs/development.rst").read_text()
    repositories = {"/".join(address.split("/")[3:5]) for *_, address in registry_entries()}
    assert [name for name in sorted(repositories) if f"``{name}``" not in manual] == []


def test_the_registry_fetches_the_data_that_the_tests_read(data, server, folder):
    server.files = {name: (data / name).read_bytes() for name, *_ in registry_entries()}
    assert fetch_test_data.main(["--mirror", server.url, "--retries", "0"]) == 0
    assert contents(folder).keys() == server.files.keys()
