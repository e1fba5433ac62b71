"""Pickling by value.

A process pool's pickler moves every tensor to shared memory, which holds a file descriptor for as
long as the tensor lives. Bytes hide the tensors from it. Classes and functions stay outside the
bytes, so that cloudpickle and ``copy.deepcopy`` still handle those that have no importable name.
"""

import io
import pickle
from types import FunctionType
from typing import Any, NamedTuple


class Packed(NamedTuple):
    data: bytes
    code: list[type | FunctionType]  # ``data`` refers to these by position


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.code: list[type | FunctionType] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, type | FunctionType):
            return None
        self.code.append(value)
        return len(self.code) - 1


class _Unpacker(pickle.Unpickler):
    def __init__(self, packed: Packed) -> None:
        super().__init__(io.BytesIO(packed.data))
        self.code = packed.code

    def persistent_load(self, position: int) -> type | FunctionType:
        return self.code[position]


def pack(value: object) -> Packed:
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump(value)
    return Packed(file.getvalue(), packer.code)


def unpack(packed: Packed) -> Any:
    return _Unpacker(packed).load()
