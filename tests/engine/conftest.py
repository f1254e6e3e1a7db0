import threading

import pytest

from tests.engine import scenarios as scenario
from tests.engine.services import S3


@pytest.fixture(scope="session")
def scenarios(made_once):
    return made_once("scenarios", scenario.make)


@pytest.fixture
def s3(monkeypatch):
    """A fresh server with an empty `s3://bucket`, for this process and its children."""
    import s3fs

    service = S3()
    threading.Thread(target=service.server.serve_forever, daemon=True).start()
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    for name, value in service.environment.items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    service.files = s3fs.S3FileSystem(use_listings_cache=False)
    service.files.mkdir("bucket")
    yield service
    service.refuse = lambda method, path: None
    service.files.rm("bucket", recursive=True)
    service.server.shutdown()
    s3fs.S3FileSystem.clear_instance_cache()
