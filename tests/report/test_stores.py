"""URIs, the meaning of errors, and the UI's port and process on other systems."""

import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy import make_url

from cegis.report import ui
from cegis.report.experiments import open_store
from cegis.report.store_errors import advice, is_permanent
from cegis.report.stores import for_mlflow, resolve_uri, sqlite_file
from tests.clusters import free_port


@pytest.mark.parametrize("name", ["My%20Work", "100%", "what?", "a#b", "a b&c=d;e@f+é"])
@pytest.mark.parametrize("given", [None, "sqlite:///{}/mlflow.db"])
def test_any_folder_can_hold_the_store(name, given, monkeypatch):
    (home := Path(name).absolute()).mkdir()
    monkeypatch.chdir(home)
    uri = resolve_uri(given and given.format(home))
    expected = home / ("mlflow.db" if given else "runs/mlflow.db")
    assert sqlite_file(uri) == Path(make_url(for_mlflow(uri)).database) == expected
    assert resolve_uri(uri) == resolve_uri(None, uri) == uri


def test_a_sqlite_uri_keeps_its_options():
    assert resolve_uri("sqlite:///a.db?timeout=9") == f"sqlite:///{Path.cwd()}/a.db?timeout=9"


@pytest.fixture
def _no_retries(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")


def error_at(uri):
    with pytest.raises(Exception) as caught:
        open_store(uri, Path("run"), None)
    return caught.value


@pytest.mark.usefixtures("_no_retries")
@pytest.mark.parametrize("scheme", ["http", "postgresql"])
def test_a_server_that_is_down_may_come_back(scheme):
    assert not is_permanent(error_at(f"{scheme}://127.0.0.1:{free_port()}"))


@pytest.mark.usefixtures("_no_retries")
@pytest.mark.parametrize(
    ("status", "code", "permanent"),
    [
        (401, None, True),
        (403, "PERMISSION_DENIED", True),
        (404, None, True),
        (429, None, False),
        (500, "INTERNAL_ERROR", False),
        (502, None, False),
        (503, "TEMPORARILY_UNAVAILABLE", False),
    ],
)
def test_a_servers_answer_says_whether_to_wait(status, code, permanent):
    class Answer(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            body = json.dumps({"error_code": code, "message": "Ask Bo."}) if code else "Ask Bo."
            self.wfile.write(body.encode())

    with HTTPServer(("127.0.0.1", 0), Answer) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        uri = f"http://ada:hunter2@127.0.0.1:{server.server_port}"
        with pytest.raises(MlflowException) as caught:
            MlflowClient(uri).get_experiment("1")
    assert is_permanent(caught.value) == permanent
    assert not permanent or "Ask Bo" in advice(caught.value, uri)


def test_a_file_that_is_no_database_is_named_as_such():
    Path("a.db").write_text("text" * 100)
    error = error_at(uri := resolve_uri("sqlite:///a.db"))
    assert is_permanent(error) and advice(error, uri) == "file is not a database."


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://me:SEC%40RET@db/x",
        "postgresql://me:SEC@RET@db/x",
        "postgresql://db/x?password=SEC+RET",
        "https://SECRET@host",
    ],
)
def test_advice_holds_no_credentials(uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "a-token")
    url = make_url(uri)
    pieces = f"{url.password or url.username} {url.host} {url.query.get('password')}"
    text = advice(MlflowException(f"At {uri}, {pieces}, a-token, s3://b/c?sig=RET. Do this."), uri)
    assert "Do this." in text and not any(word in text for word in ("SEC", "RET", "a-token"))


def test_the_ui_leaves_port_5000_to_macos(monkeypatch):
    asked = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(ui, "_answers", lambda port: asked.append(port) or True)
    assert ui._free_port(None) != 5001 and asked == [5001]


def test_the_ui_stops_its_server_without_killpg(monkeypatch):
    monkeypatch.delattr(os, "killpg")
    server = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
    ui._stop(server)
    assert server.returncode
