"""moto and Azurite on loopback, and a bucket in either that a test can fill and inspect without Tarn."""

import hmac
import os
import re
import socket
import subprocess
from base64 import b64decode, b64encode
from contextlib import contextmanager
from dataclasses import dataclass, replace
from http.client import HTTPConnection
from pathlib import Path
from unittest import mock
from urllib.parse import quote, urlencode
from uuid import uuid4
from xml.etree import ElementTree

from benches.server import serve
from database import succeed
from logins import login
from own_server import eventually, own_server

PINS = Path(__file__).parent / "stores"
ACCESS_KEY_ID, SECRET_ACCESS_KEY = "AKIAHUSHHUSHHUSH0001", "hush-secret-access-key"
ACCOUNT, ACCOUNT_KEY = "acme", b64encode(b"hush-account-key" * 2).decode()
AZURE_VERSION = "2021-08-06"


def without_cloud_settings():
    """The developer's own keys must reach no server, and no library may look for a metadata service."""
    prefixes = ("AWS_", "AZURE_", "GOOGLE_", "MOTO_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}
    return kept | {"AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}


def _only(variables):
    return mock.patch.dict(os.environ, without_cloud_settings() | variables, clear=True)


@contextmanager
def tarn_with(binary, folder, *flags, **variables):
    """A server whose only cloud settings are these variables."""
    folder.mkdir(exist_ok=True)
    with _only(variables), own_server(binary, folder, *flags) as server:
        yield server


@contextmanager
def admin_after_restart(binary, folder, password, *flags, **variables):
    with _only(variables), serve(binary, folder, *flags) as server, login(server, "admin", password) as admin:
        yield admin


def tarn_on(binary, folder, bucket, *flags):
    """A server with its storage root in the bucket."""
    return tarn_with(binary, folder, "--storage-root", f"{bucket.url}/root", *flags, **bucket.variables)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def _running(folder, *command, **variables):
    """Runs a command that takes its port last, and gives that port."""
    port, log, environment = free_port(), folder / "store.log", without_cloud_settings() | variables

    def listens():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with (
        log.open("wb") as output,
        subprocess.Popen([*command, str(port)], stdout=output, stderr=output, cwd=folder, env=environment) as process,
    ):
        try:
            eventually(listens)
            yield port
        finally:
            process.kill()


def moto(folder):
    venv = succeed(Path(__file__).parents[2] / ".ci/venv", "stores", PINS / "requirements.txt").strip()
    return _running(folder, f"{venv}/bin/moto_server", "--host", "127.0.0.1", "--port")


def azurite(folder):
    command = [PINS / "node_modules/.bin/azurite-blob", "--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    command += ["--inMemoryPersistence", "--blobHost", "127.0.0.1", "--blobPort"]
    return _running(folder, *command, AZURITE_ACCOUNTS=f"{ACCOUNT}:{ACCOUNT_KEY}")


def sas_token(permissions="rwdlac"):
    """A shared access signature for the whole account."""
    fields = {"sp": permissions, "ss": "b", "srt": "sco", "st": "", "se": "2099-01-01T00:00:00Z"}
    fields |= {"sip": "", "spr": "", "sv": AZURE_VERSION, "ses": ""}
    signed = "\n".join([ACCOUNT, *fields.values(), ""]).encode()
    fields["sig"] = b64encode(hmac.digest(b64decode(ACCOUNT_KEY), signed, "sha256")).decode()
    return urlencode({name: value for name, value in fields.items() if value})


def as_options(options):
    return "OPTIONS (" + ", ".join(f"{name} '{value}'" for name, value in options.items()) + ")"


@dataclass(frozen=True)
class Bucket:
    port: int
    name: str

    @classmethod
    def create(cls, port):
        bucket = cls(port, f"b{uuid4().hex[:12]}")
        bucket._request("PUT", "", cls.ITSELF)
        return bucket

    def through(self, proxy):
        return replace(self, port=proxy.port)

    def put(self, key, content):
        self._request("PUT", key, {}, content.encode() if isinstance(content, str) else content)

    def delete(self, key):
        self._request("DELETE", key, {})

    def listed(self, prefix=""):
        """Up to a thousand."""
        listing = self._request("GET", "", self.LISTING | {"prefix": prefix})
        return [key.text for key in ElementTree.fromstring(listing).iterfind(self.LISTED_KEY)]

    def key_of(self, url):
        return re.fullmatch(rf"{re.escape(self.url)}/(.+)", url)[1]

    def bind(self, admin, options=None):
        """Makes a credential and an external location over the whole bucket, both of the bucket's name."""
        admin.run(
            f"CREATE STORAGE CREDENTIAL {self.name} {as_options(options or self.options)}",
            f"CREATE EXTERNAL LOCATION {self.name} URL '{self.url}' WITH (STORAGE CREDENTIAL {self.name})",
        )

    def _request(self, method, key, query, body=None):
        target, headers = self._signed(quote(f"/{self.name}/{key}" if key else f"/{self.name}"), urlencode(query))
        connection = HTTPConnection("127.0.0.1", self.port)
        try:
            connection.request(method, target, body, headers)
            response = connection.getresponse()
            answer = response.read()
        finally:
            connection.close()
        assert response.status < 300, answer
        return answer


class S3Bucket(Bucket):
    ITSELF, LISTING, LISTED_KEY = {}, {"list-type": 2}, "{*}Contents/{*}Key"

    @property
    def url(self):
        return f"s3://{self.name}"

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def options(self):
        return {"access_key_id": ACCESS_KEY_ID, "secret_access_key": SECRET_ACCESS_KEY, "endpoint": self.endpoint}

    @property
    def variables(self):
        keys = {"AWS_ACCESS_KEY_ID": ACCESS_KEY_ID, "AWS_SECRET_ACCESS_KEY": SECRET_ACCESS_KEY}
        return keys | {"AWS_ENDPOINT_URL": self.endpoint, "AWS_REGION": "us-east-1"}

    @property
    def deltalake_options(self):
        return self.variables | {"allow_http": "true", "AWS_EC2_METADATA_DISABLED": "true"}

    def _signed(self, path, query):
        """moto wants a signature, and does not check it."""
        scope = f"{ACCESS_KEY_ID}/20260101/us-east-1/s3/aws4_request"
        return f"{path}?{query}", {"Authorization": f"AWS4-HMAC-SHA256 Credential={scope}, Signature=none"}


class AzureContainer(Bucket):
    ITSELF, LISTED_KEY = {"restype": "container"}, "Blobs/Blob/Name"
    LISTING = ITSELF | {"comp": "list"}

    @property
    def url(self):
        return f"abfss://{self.name}@{ACCOUNT}.dfs.core.windows.net"

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.port}/{ACCOUNT}"

    @property
    def options(self):
        return {"account_key": ACCOUNT_KEY, "endpoint": self.endpoint}

    @property
    def variables(self):
        return {"AZURE_STORAGE_ACCOUNT_KEY": ACCOUNT_KEY, "AZURE_STORAGE_ENDPOINT": self.endpoint}

    @property
    def deltalake_options(self):
        """Azurite ignores a listing's offset, which deltalake makes up for only if it is told of an emulator."""
        assert self.endpoint == f"{os.environ['AZURITE_BLOB_STORAGE_URL']}/{ACCOUNT}"
        return {"account_key": ACCOUNT_KEY, "use_emulator": "true"}

    def _signed(self, path, query):
        return f"/{ACCOUNT}{path}?{sas_token()}&{query}", {"x-ms-blob-type": "BlockBlob", "x-ms-version": AZURE_VERSION}
