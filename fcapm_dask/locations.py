"""Paths and fsspec URLs, opened one way and never shown with their credentials."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING, Any

from fcapm_dask.errors import DataError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

PathLike = str | os.PathLike[str]
REQUESTS_AT_ONCE = 32

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_USER_INFO = re.compile(r"(?<=://)[^\s@]*:[^\s@]*@|(?<=://)[^\s@/]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"=]*=[^\s'\"]*")


def is_url(location: PathLike) -> bool:
    return _URL.match(os.fspath(location)) is not None


def without_file_scheme(location: PathLike) -> str:
    """`file:///C:/data` is `C:/data` on Windows."""
    text = os.fspath(location)
    return re.sub(r"^file://(/(?=[A-Za-z]:))?" if os.name == "nt" else "^file://", "", text)


def absolute(location: PathLike) -> str:
    """The same place as a worker in another folder must be told it."""
    text = without_file_scheme(location)
    return text if is_url(text) else os.path.abspath(os.path.expanduser(text))


def redact(text: PathLike) -> str:
    """Strip user names, passwords and signed queries from any URL in the text."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", os.fspath(text)))


def filesystem(location: PathLike) -> tuple[AbstractFileSystem, str]:
    """The file system that holds a location, and the path inside it."""
    import fsspec

    text = absolute(location)
    if not is_url(text):
        return fsspec.filesystem("file"), text
    if re.match(r"s3a?://([^/]*@|[^/@]*:.*@)", text):  # S3's own error would repeat them
        raise DataError(f"{redact(text)}: an S3 URL takes no credentials; use the AWS_* variables")
    try:
        options: dict[str, Any] = {}
        if text.startswith(("s3", "gs", "gcs")):
            # A cached listing would hide what another process has just written.
            options["use_listings_cache"] = False
        if text.startswith("s3"):
            configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
            options["config_kwargs"] = {"max_pool_connections": REQUESTS_AT_ONCE} | configured
        return fsspec.core.url_to_fs(text, **options)
    except (ImportError, ValueError) as error:
        remedy = "install fcapm-dask[s3]" if text.startswith("s3") else "check the URL's protocol"
        raise DataError(f"{redact(text)}: {redact(str(error))}; {remedy}") from None
