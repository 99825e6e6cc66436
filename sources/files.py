"""The files behind a source: in folders, buckets, zips and gzips. Archives are never unpacked to disk."""

import gzip
import hashlib
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, cast

from qxflow._errors import DataError, nearest
from qxflow.data_contracts import limits
from qxflow.data_contracts.frames import held_frame, is_frame_label
from qxflow.data_contracts.places import is_url
from qxflow.sources.buckets import Bucket

_SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".xlsx", ".xlsm", ".xls", ".xml", ".parquet", ".gz", ".zip"}
_NOT_DATA = {"inputdb", "__macosx", "docs"}
_PIECE_BYTES = 16 * 2**20
_GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class InputFile:
    """`name` is where the user keeps the file, which tells what it is.

    `origin` is its path, which may be a snapshot's, or the bytes that came from a bucket or a database.
    """

    name: str
    origin: Path | bytes = field(repr=False)

    @property
    def size(self) -> int:
        return len(self.origin) if isinstance(self.origin, bytes) else self.origin.stat().st_size

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.origin) if isinstance(self.origin, bytes) else self.origin.open("rb")

    @cached_property
    def content(self) -> bytes:
        with reading(self.name):
            limits.require_within(self.size, limits.FILE_BYTES, self.name, "bytes")
            return self.origin if isinstance(self.origin, bytes) else self.origin.read_bytes()

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()


class NotUsableError(DataError):
    """Not a table that qxflow can use. Alone that is an error; in a folder the file is passed over."""

    def __init__(self, name: object, cause: str, advice: str, expected: bool = False) -> None:
        super().__init__(f"{name} {cause}. {advice}")
        self.cause, self.expected = cause, expected


@dataclass(frozen=True)
class Entry:
    """A file, or a member of an archive. `opener(True)` gives the very bytes that the file's hash is of."""

    file: InputFile
    name: PurePosixPath
    size: int
    opener: Callable[[bool], IO[bytes]]

    @contextmanager
    def stream(self, hashed: bool = False) -> Iterator[IO[bytes]]:
        with reading(str(self.name)), self.opener(hashed) as raw:
            packed = raw.read(2) == _GZIP
            raw.seek(0)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if packed else raw

    def head(self, size: int) -> bytes:
        with self.stream() as stream:
            return stream.read(size)

    def read(self, measure: Callable[[bytes], None] = lambda _: None) -> bytes:
        """All its bytes. `measure` sees them a piece at a time, and may refuse them before they are held."""
        self._require_within(max(self.size, self._stated_size()))
        if self.size <= _PIECE_BYTES:
            with self.stream(hashed=True) as stream:
                content = stream.read(_PIECE_BYTES + 1)
            if len(content) <= _PIECE_BYTES:
                self._require_within(len(content))
                measure(content)
                return content
        with self.stream() as stream:
            while piece := stream.read(_PIECE_BYTES):
                self._require_within(stream.tell())
                measure(piece)
        with self.stream(hashed=True) as stream:
            return stream.read()

    def _stated_size(self) -> int:
        """A gzip file ends with its unpacked size, less any multiple of 4 GiB. 0 for another file."""
        with reading(str(self.name)), self.opener(False) as raw:
            if self.size < 8 or raw.read(2) != _GZIP:
                return 0
            raw.seek(-4, os.SEEK_END)
            stated = int.from_bytes(raw.read(4), "little")
            if stated <= limits.UNZIPPED_FILE_BYTES:
                return stated
            # A cut file ends with anything, so the size must fit how well the file's start is packed.
            raw.seek(0)
            packing = len(gzip.GzipFile(fileobj=raw).read(_PIECE_BYTES)) / raw.tell()
        return stated if stated <= 2 * packing * self.size else 0

    def _require_within(self, size: int) -> None:
        limits.require_within(size, limits.UNZIPPED_FILE_BYTES, f"{self.name}, unpacked,", "bytes or more")


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, NotImplementedError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(
            f"Cannot read {name}: {cause}. Check its permissions, or copy or download it again."
        ) from None


def collect(location: str, apart: Collection[str] = ()) -> list[InputFile]:
    """The file at `location`, or the likely data files in and below that folder, less those set `apart`."""
    if is_url(location):
        return _in_bucket(location, apart)
    if is_frame_label(location):
        if not (frame := held_frame(location)):
            raise DataError(
                f"{location} was only in another program's memory. Give the frame, or a file, again."
            )
        return [InputFile(location, frame.content)]
    return [file for file in _on_disk(location) if str(file.origin) not in apart]


def _in_bucket(url: str, apart: Collection[str]) -> list[InputFile]:
    """Hold a bucket's files in memory, so that no copy of personal data is left on this machine's disk."""
    scheme, _, rest = url.partition("://")
    name, _, key = rest.partition("/")
    bucket = Bucket(f"{scheme}://{name}")
    if key and (size := bucket.size(key)):
        sizes = {key: size}
    else:
        listed = bucket.sizes(key)
        stores = tuple(
            found.removesuffix("ledger.head") for found in listed if found.endswith("/ledger.head")
        )
        sizes = {
            found: size
            for found, size in sorted(listed.items())
            if _wanted(PurePosixPath(found.removeprefix(key))) and not found.startswith(stores)
        }
    if not sizes:
        raise DataError(f"The source {url} does not exist, is empty, or holds no data file.")
    limits.require_within(len(sizes), limits.FILES, url, "files")
    limits.require_within(sum(sizes.values()), limits.FILE_BYTES, url, "bytes")
    files = []
    for found in (found for found in sizes if f"{bucket.url}/{found}" not in apart):
        if (content := bucket.read(found)) is None:
            raise DataError(f"{bucket.url}/{found} went while it was being read. Run again.")
        files.append(InputFile(f"{bucket.url}/{found}", content))
    return files


def from_query(sql: str, connection: str, name: str, most_rows: int) -> InputFile:
    """Give the rows of a SQL query as a file of this name."""
    from qxflow.sources.sql import query_as_parquet

    return InputFile(name, query_as_parquet(sql, connection, name, most_rows))


def _on_disk(location: str) -> list[InputFile]:
    path = Path(location).absolute()
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a long name)
        nearby = os.listdir(path.parent) if os.path.isdir(path.parent) else []  # noqa: PTH112, PTH208
        close = nearest(path.name, nearby)
        advice = f"Did you mean {close!r}?" if close else "Paths in a study are relative to the study file."
        raise DataError(f"The source {path} does not exist. {advice}")
    if path.is_file():
        return [InputFile(path.as_posix(), path)]
    found: list[InputFile] = []
    for folder, children, names in os.walk(path):
        if "ledger.jsonl" in names:  # a store of runs, kept beside the data
            children.clear()
            continue
        children[:] = sorted(child for child in children if not _hidden(child))
        files = (Path(folder, name) for name in sorted(names) if _wanted(PurePosixPath(name)))
        found += [InputFile(file.as_posix(), file) for file in files if file.is_file()]
        limits.require_within(len(found), limits.FILES, str(path), "files or more")
    if not found:
        raise DataError(
            f"{path} holds no data file. qxflow reads HMD text, CSV, TSV, Excel, XTbML, Parquet, gzip and "
            "zip."
        )
    return found


def _hidden(part: str) -> bool:
    return part.startswith((".", "~$")) or part.lower() in _NOT_DATA


def _wanted(name: PurePosixPath) -> bool:
    return name.suffix.lower() in _SUFFIXES and not any(_hidden(part) for part in name.parts if part != "..")


def entries(file: InputFile) -> list[Entry]:
    with reading(file.name), file.open() as raw:
        size = file.size
        limits.require_within(size, limits.FILE_BYTES, file.name, "bytes")
        is_archive = raw.read(2) == b"PK" and not _is_workbook(zipfile.ZipFile(raw), file.name)
        archive = zipfile.ZipFile(io.BytesIO(file.content)) if is_archive else None

    def opener(hashed: bool) -> IO[bytes]:
        return io.BytesIO(file.content) if hashed else file.open()

    if archive is None:
        return [Entry(file, PurePosixPath(file.name), size, opener)]

    def member_entry(member: zipfile.ZipInfo, name: PurePosixPath) -> Entry:
        limits.require_within(member.file_size, limits.UNZIPPED_FILE_BYTES, f"{name} in {file.name}", "bytes")
        return Entry(file, PurePosixPath(file.name) / name, member.file_size, lambda _: archive.open(member))

    named = [
        (member, PurePosixPath(member.filename.replace("\\", "/").lstrip("/")))
        for member in archive.infolist()
    ]
    found = [
        member_entry(member, name)
        for member, name in sorted(named, key=lambda pair: pair[1])
        if _wanted(name)
    ]
    if not found:
        raise DataError(
            f"{file.name} holds no data file. qxflow reads HMD text, CSV, TSV, Excel, XTbML and Parquet."
        )
    return found


def _is_workbook(archive: zipfile.ZipFile, name: str) -> bool:
    """Tell a workbook from a zip of files, and hold either to its limits."""
    members, workbook = archive.infolist(), "xl/workbook.xml" in archive.namelist()
    limit = limits.UNZIPPED_FILE_BYTES if workbook else limits.UNZIPPED_ARCHIVE_BYTES
    limits.require_within(sum(member.file_size for member in members), limit, f"{name}, unpacked,", "bytes")
    limits.require_within(len(members), limits.FILES, name, "files")
    return workbook
