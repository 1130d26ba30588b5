"""Settings, credentials, and every way in which a reply can be wrong."""

import base64
import ssl
import subprocess
import threading

import pytest
from pydantic import ValidationError

from controller.config.prometheus import Prometheus
from controller.daemon.sources.prometheus.api import Api
from controller.errors import InputError, OperationError
from tests.support.prometheus import Web
from tests.support.servers import program


def settings(url="http://127.0.0.1:1", **more):
    return Prometheus.model_validate({"url": url, "counter": "requests_total"} | more)


def matrix(values, labels=None):
    result = [{"metric": labels or {}, "values": values}]
    return 200, {"status": "success", "data": {"resultType": "matrix", "result": result}}


async def ask(url, **more):
    return await Api(settings(url, **more)).samples("requests_total", 60)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"counter": "rate(requests_total[1m])"}, "leave out rate"),
        ({"counter": 'a{b="c"} or d{e="f"}'}, "expected a counter"),
        ({"node_label": "pop) (up"}, "not a label name"),
        ({"url": "127.0.0.1:9090"}, "such as http://"),
        ({"url": "http://127.0.0.1:port"}, "such as http://"),
        ({"url": "http://me:secret@127.0.0.1"}, "secrets have their own keys"),
        ({"password_file": "p"}, "needs a username"),
        ({"token_file": "t", "username": "me", "password_file": "p"}, "not both"),
        ({"tls": {}}, "https://"),
    ],
)
def test_wrong_settings_name_their_cause(wrong, cause):
    with pytest.raises(ValidationError, match=cause):
        settings(**wrong)


@pytest.mark.parametrize("counter", ["a:b", 'a{b=~"}\\"", c!=\'d\',}', '{__name__="a"}', '{"a.b"}'])
def test_any_selector_is_taken(counter):
    assert settings(counter=counter).counter == counter


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((422, {"status": "error", "error": "too many\nsamples"}), r"failed: 'too many\\nsamples'"),
        ((401, "Unauthorized"), "token or password"),
        ((502, "<html>Bad Gateway"), "HTTP 502 with '<html>Bad Gateway'"),
        ((302, ""), "HTTP 302 with nothing"),
        ((200, '{"status": "succ'), "not the result of a query"),
        ((200, []), "not the result"),
        ((200, {"status": "success", "data": {"resultType": "scalar"}}), "not the result"),
        (matrix([[1, "many"]]), "not the result"),
        (matrix([[2, "1"], [1, "2"]]), "not the result"),
        (matrix([[None, "1"]]), "not the result"),
        (matrix([[1, "1"]], {"pop": []}), "not the result"),
        (b"SSH-2.0\r\n\r\n", "not HTTP"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{", "broke off"),
        (b"", "broke off"),
    ],
)
async def test_a_bad_reply_is_an_error_in_words(reply, cause):
    with Web(lambda _: reply) as web, pytest.raises(OperationError, match=cause):
        await ask(web.url)


async def test_a_server_that_hangs_or_has_gone_is_an_error_in_words():
    done = threading.Event()
    with Web(lambda _: done.wait(30) and b"") as web:
        with pytest.raises(OperationError, match="no answer within 100ms"):
            await ask(web.url, timeout="100ms")
        done.set()
    with pytest.raises(OperationError, match="cannot connect: Connection refused"):
        await ask(web.url)


async def test_values_that_no_counter_has_are_left_out():
    with Web(lambda _: matrix([[1, "NaN"], [2, "+Inf"], [3, "-1"], [4.5, "1e3"]])) as web:
        [series] = await ask(web.url)
    assert (series.times.tolist(), series.values.tolist()) == ([4.5], [1000])


async def test_secrets_come_from_files_that_may_be_replaced(tmp_path, monkeypatch):
    secret, sent = tmp_path / "secret", []
    with pytest.raises(InputError, match="cannot read the Prometheus token"):
        Api(settings(token_file=secret)).credentials()
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    with Web(lambda request: sent.append(request.headers["Authorization"]) or matrix([])) as web:
        secret.write_text("old\n")
        api = Api(settings(web.url, token_file=secret))
        secret.write_text("new\r\n")
        await api.samples("a", 1)
        await ask(web.url, username="mé", password_credential="secret")
        secret.write_text("two\nlines")
        with pytest.raises(OperationError, match="must be one line"):
            await api.samples("a", 1)
    assert sent == ["Bearer new", f"Basic {base64.b64encode('mé:new'.encode()).decode()}"]


@pytest.fixture
def certificate(tmp_path):
    files = {"cert_file": tmp_path / "cert.pem", "key_file": tmp_path / "key.pem"}
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    where = "-out", files["cert_file"], "-keyout", files["key_file"]
    subprocess.run([program("openssl"), *request.split(), *where], check=True, capture_output=True)
    return files | {"ca_file": files["cert_file"]}


async def test_tls_checks_the_server_and_shows_a_client_certificate(certificate):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificate["ca_file"])
    context.load_cert_chain(certificate["cert_file"], certificate["key_file"])
    context.verify_mode = ssl.CERT_REQUIRED
    with Web(lambda _: matrix([[1, "1"]]), context) as web:
        assert await ask(web.url, tls=certificate)
        with pytest.raises(OperationError, match=r"TLS failed.*certificate verify failed"):
            await ask(web.url)
