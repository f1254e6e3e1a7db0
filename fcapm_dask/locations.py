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

_S3 = ("s3", "s3a")
_AZURE = ("az", "abfs", "abfss")
_BUCKETS = {  # by protocol, what to install
    **dict.fromkeys(_S3, "fcapm-dask[s3]"),
    **dict.fromkeys(_AZURE, "adlfs"),
    **dict.fromkeys(("gs", "gcs"), "gcsfs"),
}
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
    protocols = [link.partition("://")[0] for link in text.split("::")]
    options = {
        name: _bucket_options(name, len(protocols) > 1) for name in protocols if name in _BUCKETS
    }
    try:
        system, path = fsspec.core.url_to_fs(text, **options)
    except (ImportError, ValueError) as error:
        remedy = "check the URL's protocol"
        if options and isinstance(error, ImportError):
            remedy = f"install {_BUCKETS[next(iter(options))]}"
        elif options:
            remedy = "check the URL and credentials"
        raise DataError(f"{redact(text)}: {_one_line(error)}; {remedy}") from None
    except Exception as error:  # FTP, SFTP and SMB log in at once
        raise DataError(
            f"{redact(text)}: cannot open it ({_one_line(error)}); check the URL and credentials"
        ) from None
    if protocols[0] not in _BUCKETS:
        return system, path
    from fcapm_dask.buckets import Bucket

    _leave_repeats_to_us(system, protocols[0])
    return Bucket(system, redact(f"{protocols[0]}://{path.partition('/')[0]}")), path


def _bucket_options(protocol: str, in_chain: bool) -> dict[str, Any]:
    import fsspec

    # A cached listing would hide what another process has just written.
    options: dict[str, Any] = {"use_listings_cache": False}
    if protocol in _S3 and not in_chain:
        options["config_kwargs"] = {
            "max_pool_connections": REQUESTS_AT_ONCE,
            "retries": {"total_max_attempts": 1},  # see _leave_repeats_to_us
        } | fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return options


def _leave_repeats_to_us(system: AbstractFileSystem, protocol: str) -> None:
    """`Bucket` repeats requests. The clients' own repeats would add minutes of silence."""
    if protocol in _AZURE and system.location_mode == "primary" and not hasattr(system, "retries"):
        client = system.service_client  # adlfs has no option for it
        system.service_client = type(client)(client.url, client.credential, retry_total=0)
    if protocol in (*_S3, *_AZURE):
        system.retries = 1


def _one_line(error: Exception) -> str:
    return redact(" ".join(str(error).split())) or type(error).__name__
