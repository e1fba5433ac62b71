"""Nested plain data in one ``torch.save`` archive: written atomically, and read with care."""

import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils import serialization

from torchic.frames.columns import plain

_DOS_FOLDER = 0x10
_SETTINGS: Any = serialization.config  # torch adds its methods at run time


class DamageError(Exception):
    """The file is not as ``write`` leaves one; the message names the part."""


def require(condition: object, part: str) -> None:
    if not condition:
        raise DamageError(part)


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """A link is followed, and a file that is replaced hands on its permissions."""
    encoded = _encode(content)
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device is not replaced
        with open(path, "wb") as file:
            _dump(encoded, file)
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    replaces = target.exists()
    mode = 0o600 if replaces else 0o666  # so the draft is never more open than the old file
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if replaces:
                _copy_permissions(target, draft)
            _dump(encoded, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    """Group, owner, mode and access lists, as far as this user and this file system allow."""
    status = source.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)
    with suppress(OSError):
        shutil.copystat(source, target)


def _dump(encoded: Any, file: BinaryIO) -> None:
    with _SETTINGS.patch("save.compute_crc32", True):
        torch.save(encoded, file)


def _encode(value: Any) -> Any:
    """What ``weights_only=True`` can read."""
    if isinstance(value, dict):
        return {_encode(key): _encode(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_encode(item) for item in value)
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return _encode_array(np.asarray(value))
    if isinstance(value, Tensor):
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    return None if value is None else plain(value)


def _encode_array(array: np.ndarray) -> dict[str, Any]:
    if array.dtype.kind not in "biufc":
        items = _encode(array.ravel().tolist())
        return {"__items__": items, "shape": array.shape, "text": array.dtype.kind == "U"}
    dtype = np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
    return {"__array__": torch.from_numpy(np.array(array, dtype, order="C"))}


def read(file: BinaryIO) -> Any:
    """The content, whose size is in proportion to the file's. Damage raises any exception."""
    size = os.fstat(file.fileno()).st_size
    _check_records(zipfile.ZipFile(file), size)
    file.seek(0)
    with _SETTINGS.patch("load.calculate_storage_offsets", False):
        encoded = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
    return _decode(encoded, budget=iter(range(size)))


def _check_records(archive: zipfile.ZipFile, size: int) -> None:
    records = archive.infolist()
    require(sum(record.file_size for record in records) <= size, "the records' sizes")
    for record in records:
        require(record.compress_size <= size, "the records' sizes")
        # torch skips a record that is marked as a folder, and leaves its tensor uninitialised.
        require(not record.external_attr & _DOS_FOLDER, "the records' kinds")
    # torch.load skips the checksums. Under save.compute_crc32 = False, they were all written as 0.
    if any(record.CRC for record in records):
        require(archive.testzip() is None, "a checksum")


def _decode(value: Any, budget: Iterator[int]) -> Any:
    """Every value takes a byte of the file, unless references repeat it: hence ``budget``."""
    require(next(budget, None) is not None, "the number of values")
    if isinstance(value, dict):
        decoded = {key: _decode(item, budget) for key, item in value.items()}
        return _decode_array(decoded)
    if isinstance(value, list | tuple):
        return type(value)(_decode(item, budget) for item in value)
    if isinstance(value, Tensor):
        # Strides of zero could make a huge tensor of a few bytes.
        is_stored = value.is_contiguous() and value.nbytes <= value.untyped_storage().nbytes()
        require(is_stored and value.is_cpu and not value.requires_grad, "a tensor")
        return value
    require(value is None or isinstance(value, str | int | float), "the type of a value")
    return value


def _decode_array(entry: dict[Any, Any]) -> Any:
    """The array that a dict stands for, or else the dict."""
    if isinstance(entry.get("__array__"), Tensor):
        return entry["__array__"].numpy()
    if entry.keys() == {"__items__", "shape", "text"}:
        array = np.fromiter(entry["__items__"], object).reshape(entry["shape"])
        return array.astype(str) if entry["text"] else array
    return entry
