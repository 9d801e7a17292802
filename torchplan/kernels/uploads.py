"""The host's arrays as tensors on a device, to which each of them goes once.

An upload makes the host wait for all the work that the device has queued, and a solve asks for the
same points, scenarios and tables in every round. So the latest uploads are kept, by their content.
"""

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchplan.kernels.checksum import digest

CPU = torch.device("cpu")

_KEPT_BYTES, _MOST_KEPT = 1 << 29, 4096
_kept: dict[tuple, tuple[Tensor, int]] = {}  # with their sizes; the least recently used is first
_lock = threading.Lock()


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """An array, a number or a tensor on the `device`. Others may share it, so never write to it."""
    if isinstance(values, Tensor):
        is_plain = values.is_cpu and not values.requires_grad and values.dtype != torch.bfloat16
        if device == CPU or not is_plain or torch._C._are_functorch_transforms_active():
            return values.to(device, dtype)
        values = values.numpy()
    array = np.require(values, requirements=["C", "W"])
    if device == CPU:
        return torch.from_numpy(array).to(CPU, dtype)
    if dtype == torch.float32:  # so that a copy that is rounded already has the same key
        array = array.astype(np.float32, copy=False)
    # What is kept must serve later calls, in any mode.
    with _lock, torch.inference_mode(False), torch._C._DisableFuncTorch():
        tensor = torch.from_numpy(array).to(CPU, dtype)
        key = digest(array), array.shape, tensor.dtype, device
        if (found := _kept.pop(key, None)) is None:
            found, held = (tensor.to(device), tensor.nbytes), sum(own[1] for own in _kept.values())
            while _kept and (held + found[1] > _KEPT_BYTES or len(_kept) >= _MOST_KEPT):
                held -= _kept.pop(next(iter(_kept)))[1]
        _kept[key] = found
    return found[0]


def beside(like: Tensor, values: Any) -> Tensor:
    """`upload` to the device of `like`, and in its dtype."""
    return upload(values, like.device, like.dtype)


def large_zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """`like.new_zeros`. On the CPU they are NumPy's, which asks for huge pages."""
    if like.is_cpu:
        return torch.from_numpy(np.zeros(shape, like.numpy().dtype))
    return like.new_zeros(shape)
