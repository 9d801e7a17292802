"""Shards on disk, each under a hash of all that determines it, and read back by memory map."""

import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import torch
from filelock import FileLock
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from torchplan.atomic import atomic_path
from torchplan.influence.shard import Shard

FORMAT_VERSION = "1"
_READERS = 4


def default_cache_dir() -> Path:
    """`TORCHPLAN_CACHE`, or else `torchplan` in the user's cache folder."""
    if folder := os.environ.get("TORCHPLAN_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchplan"


def digest(*parts: str | np.ndarray) -> str:
    """A hash of texts and arrays."""
    state = hashlib.sha256(FORMAT_VERSION.encode())
    for part in parts:
        array = np.ascontiguousarray(part)
        state.update(f"{array.dtype}{array.shape}".encode())
        state.update(array.tobytes())
    return state.hexdigest()[:32]


class ShardCache:
    """A folder of shards that several processes may share."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.safetensors"

    def find(self, keys: Sequence[str]) -> list[Shard | None]:
        """The shards that are stored whole. Several are read at once, which a disk does faster."""
        with ThreadPoolExecutor(_READERS) as pool:
            return list(pool.map(self._read, keys))

    def get(self, key: str, build: Callable[[], Shard]) -> Shard:
        """The stored shard; one that is missing, damaged or of another version is built."""
        if shard := self._read(key):
            return shard
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / f".{key[:2]}.lock"):
            if shard := self._read(key):
                return shard
            for leftover in self.folder.glob(f".partial-*-{key}.safetensors"):
                leftover.unlink(missing_ok=True)
            shard = build()
            try:
                with atomic_path(self.path(key)) as scratch:
                    save_file(shard._asdict(), scratch, _seal(key, shard))
            except (OSError, SafetensorError) as error:
                raise OSError(
                    f"cannot write to the cache in {self.folder}: {error}. "
                    "Make room there, or set TORCHPLAN_CACHE to another folder."
                ) from error
        return self._read(key) or shard

    def _read(self, key: str) -> Shard | None:
        try:
            with safe_open(self.path(key), "pt") as file:
                shard = Shard(*(file.get_tensor(name) for name in Shard._fields))
                return shard if file.metadata() == _seal(key, shard) else None
        except (OSError, SafetensorError, RuntimeError):
            return None


def _seal(key: str, shard: Shard) -> dict[str, str]:
    """What a file says about itself, and must still be true when it is read."""
    seal = {"format_version": FORMAT_VERSION, "key": key}
    for name, tensor in shard._asdict().items():
        words = tensor.flatten().view(torch.int16).numpy() if tensor.numel() else np.zeros(0, "i2")
        seal[name] = f"{tensor.dtype} {list(tensor.shape)} {_checksum(words.view(np.uint16)):x}"
    return seal


@numba.njit(cache=True, nogil=True)
def _checksum(words: np.ndarray) -> int:
    """Each word times an odd number that depends on its place. It runs at the speed of memory."""
    check = np.uint32(0)
    for i in range(len(words)):
        factor = np.uint32(np.uint32(i) * np.uint32(0x9E3779B2) + np.uint32(1))
        check = np.uint32(check + np.uint32(words[i]) * factor)
    return int(check)
