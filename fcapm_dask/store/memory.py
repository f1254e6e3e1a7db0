"""A store in memory, for a frame or a Dataset. It lasts as long as its address is referenced.

A store is named by a URL everywhere, and results carry that URL in their `encoding`. So the URL
itself, an `Address`, owns the files, and a weak table leads from any URL below it back to them.
"""

import weakref
from typing import Any, Self

SCHEME = "fcapm-memory://"


class MemoryFiles:
    """What `Disk` does, with a dict."""

    remedy = "check the cluster"

    def __init__(self, contents: dict[str, bytes] | None = None) -> None:
        self.contents = contents or {}

    def read(self, path: str) -> bytes:
        if (data := self.contents.get(path)) is None:
            raise FileNotFoundError(path)
        return data

    def write(self, path: str, data: bytes | memoryview) -> None:
        self.contents[path] = bytes(data)

    def create(self, path: str, data: bytes) -> None:
        if self.contents.setdefault(path, data) is not data:
            raise FileExistsError(path)

    def names(self, path: str) -> list[str]:
        return list({file.partition("/")[0] for file in self.files(path)})

    def files(self, path: str) -> list[str]:
        prefix = f"{path}/"
        return [file[len(prefix) :] for file in self.contents.copy() if file.startswith(prefix)]

    def remove(self, path: str, with_contents: bool) -> None:
        self.contents.pop(path, None)
        for file in self.files(path) if with_contents else ():
            self.contents.pop(f"{path}/{file}", None)


class Address(str):
    """The URLs of its folders are plain texts, so caches that hold those keep nothing alive."""

    files: MemoryFiles
    shared: MemoryFiles | None  # serves in their place while a cluster works on the store
    prices: Any  # the user's dask arrays, which are not copied; see cube.py

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Results that go to another process take the store along. A fit's tasks do not."""
        if self.shared:
            return str, (str(self),)
        return address_of, (str(self), self.files.contents, self.prices)


_addresses: weakref.WeakValueDictionary[str, Address] = weakref.WeakValueDictionary()


def address_of(url: str, contents: dict[str, bytes] | None = None, prices: Any = None) -> Address:
    """The store of this URL; a new one, if this process has none."""
    address = Address(url)
    address.files, address.shared, address.prices = MemoryFiles(contents), None, prices
    return _addresses.setdefault(url, address)


def find(url: str) -> Address | None:
    """The store in memory to which this URL belongs, if it is still there."""
    return _addresses.get("/".join(url.split("/")[:3]))


def files_at(url: str) -> MemoryFiles:
    address = find(url)
    return MemoryFiles() if address is None else address.shared or address.files


def url_for(what: str, unique: str) -> str:
    return f"{SCHEME}{unique}-{what}"


def shown(url: str) -> str:
    """As messages name it: by what the user gave."""
    return f"the {url.removeprefix(SCHEME).partition('-')[2]}"
