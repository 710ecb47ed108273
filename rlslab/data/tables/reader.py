"""From a path to a `Table`, whatever the file's name says of its format."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from typing import Any

from rlslab.data.tables import arrays, limits, wav, workbook
from rlslab.data.tables.names import missing_file
from rlslab.data.tables.options import ReadOptions
from rlslab.data.tables.table import Table
from rlslab.data.tables.text import read_text
from rlslab.errors import InputError

Reader = Callable[[bytes, str, ReadOptions, Sequence[str]], Table]

_PACKERS: dict[bytes, tuple[str, Callable[[io.BytesIO], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
_READERS: dict[bytes, Reader] = {
    b"PAR1": arrays.read_parquet,
    b"\x93NUMPY": arrays.read_npy,
    b"MATLAB 5.0 MAT-file": arrays.read_mat,
    b"\xd0\xcf\x11\xe0": workbook.read_workbook,
}
_REFUSED = {
    b"MATLAB 7.3 MAT-file": "a MATLAB 7.3 file. Save it again with save('name.mat', '-v7')",
    b"\x89HDF": "an HDF5 file. Save the table as Parquet, CSV or, in MATLAB, with '-v7'",
    b"\x80\x04\x95": "a pickle, which can run code. Save the table as Parquet or CSV",
    b"\x80\x05\x95": "a pickle, which can run code. Save the table as Parquet or CSV",
    b'[{"': "JSON. Save the table as CSV or Parquet",
    b'{"': "JSON. Save the table as CSV or Parquet",
    b"%PDF-": "a PDF document. Save the table as CSV",
}
_CACHED_TABLES = 2
_cache: dict[tuple[Any, ...], Table] = {}


def read_table(
    path: Path, options: ReadOptions, wanted: Sequence[str] = (), among: Sequence[Path] = ()
) -> Table:
    """The table in a file. `wanted` names columns, y first, and helps to find their header.

    The last tables are kept while their files stay the same, so that a sweep reads once. There is
    room for all the files that it is read `among`.
    """
    has_namesake = any(other.name == path.name and other != path for other in among)
    title = str(path) if has_namesake else path.name
    try:
        status = path.stat()
        if not S_ISREG(status.st_mode):
            what = "a folder" if S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(
                f"'{path}' is {what}. Give data.path a file, or pipe rows into "
                "`python -m rlslab stream`."
            )
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        key = (path.resolve(), title, stamp, options, tuple(wanted))
        if key not in _cache:
            while len(_cache) >= max(_CACHED_TABLES, len(among)):
                del _cache[next(iter(_cache))]
            limits.check_size(status.st_size, title)
            _cache[key] = _read(path.read_bytes(), title, options, wanted)
    except (FileNotFoundError, NotADirectoryError):
        raise missing_file(path, "Check data.path.") from None
    except OSError as error:
        raise InputError(f"'{path}' cannot be read ({error.strerror}). Check data.path.") from None
    return _cache[key]


def _read(content: bytes, title: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    reader: Reader | None = None
    try:
        content, packing = _unpack(content, title)
        reader = _reader_for(content, title)
        if reader is not read_text:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                table = reader(content, title, options, wanted)
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # Each library has its own errors for a damaged file, and a Rust panic is no Exception.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{title} is damaged, cut short or protected by a password ({cause}). "
            "Save or copy it again."
        ) from error
    if reader is read_text:
        table = read_text(content, title, options, wanted)
    table.account[:0] = packing
    return table


def _unpack(content: bytes, title: str) -> tuple[bytes, list[str]]:
    """The content of a compressed file, or of a zip archive that holds one file."""
    for magic, (name, open_packed) in _PACKERS.items():
        if content.startswith(magic):
            # Measured first and kept only then, so that a refusal takes no memory.
            with open_packed(io.BytesIO(content)) as stream:
                while stream.read(1 << 22):
                    limits.check_unpacked(stream.tell(), len(content), title)
                stream.seek(0)
                return stream.read(), [name]
    if content.startswith(b"PK\x03\x04"):
        with _open_zip(content, title) as archive:
            files = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(files) == 1 and not files[0].endswith(".npy"):
                return archive.read(files[0]), ["zip"]
    return content, []


def _open_zip(content: bytes, title: str) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_unpacked(sum(item.file_size for item in archive.infolist()), len(content), title)
    return archive


def _reader_for(content: bytes, title: str) -> Reader:
    for magic, what in _REFUSED.items():
        if content.startswith(magic):
            raise InputError(f"{title} is {what}.")
    if wav.is_wav(content):
        return arrays.read_wav
    for magic, reader in _READERS.items():
        # A text file's first column may be named PAR1.
        if content.startswith(magic) and b"\0" in content:
            return reader
    if content.startswith(b"PK\x03\x04"):
        with _open_zip(content, title) as archive:
            names = archive.namelist()
            if any(name.endswith(".npy") for name in names):
                return arrays.read_npz
            if not any(name.startswith("xl/") or name == "content.xml" for name in names):
                raise InputError(f"{title} is an archive of several files. Unpack it and name one.")
            workbook.check_extent(archive, title)
        return workbook.read_workbook
    # MATLAB's oldest format has no signature, and `save -ascii` writes text under any name.
    is_old_mat = title.lower().endswith(".mat") and b"\0\0" in content[:4]
    return arrays.read_mat if is_old_mat else read_text
