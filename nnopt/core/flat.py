"""All trainable parameters as one real vector."""

import math
import weakref
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import SupportsFloat

import numpy as np
import torch
from torch import Tensor

from nnopt.core.host import Lazy, later
from nnopt.core.refusal import Refusal

_LARGEST_STAGED = 100_000  # for fewer weights, making the views of a vector costs more than a copy
_SAFE_NORMS = (1e-15, 1e15)  # between these, the squares neither underflow nor overflow in float32

_LARGEST_SMALL_FIT = 500  # a larger model is taken for a network, unless its Jacobian shows mixed units

_LONG = 2**23  # the allocator itself reuses the memory of vectors with fewer elements

_GOLDEN_ANGLE = 2.3999632  # its multiples never repeat, and spread most evenly
_SCRAMBLING = 1e3  # a second sine, of a large multiple, hides the smoothness of the first


class FlatView:
    """The parameters as one vector, in their widest dtype and at least float32. A complex one counts as real pairs.

    Use it under ``no_grad``.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params = list(params)
        if not params:
            raise Refusal("none of the optimizer's parameters requires a gradient; unfreeze at least one")
        refuse_sharded(params)
        if any(param.layout is not torch.strided for param in params):
            raise Refusal(
                "this method needs dense parameters, and one is sparse; make its values the parameter, and build "
                "the matrix from them in the closure with torch.sparse_coo_tensor(indices, values, size)"
            )
        real = [_real(param.detach()) for param in params]
        self.shapes = [tensor.shape for tensor in real]
        self.sizes = [tensor.numel() for tensor in real]
        self.offsets = [0, *accumulate(self.sizes)]
        self.size = self.offsets[-1]
        self.device = params[0].device
        self.devices = {param.device for param in params}
        self.is_on_cpu = all(param.is_cpu for param in params)
        dtypes = {tensor.dtype for tensor in real}
        self.dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._rounds = dtypes != {self.dtype}
        self._uniform = (
            not self._rounds and len(self.devices) == 1 and not any(p.is_complex() for p in params)
        )
        self._free_arrays: list[np.ndarray] = []
        self._staging = None
        if self._uniform and self.size < _LARGEST_STAGED:
            buffer = torch.empty(self.size, dtype=self.dtype, device=self.device)
            self._staging = buffer, self.split(buffer)

    def join(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """One tensor for each parameter, as one vector. None counts as zeros."""
        pieces = []
        for tensor, size in zip(tensors, self.sizes):
            if tensor is None:
                tensor = torch.zeros(size, dtype=self.dtype, device=self.device)
            elif tensor.layout is not torch.strided or not self._uniform or tensor.dtype != self.dtype:
                tensor = _real(tensor.to_dense()).to(self.device, self.dtype)
            pieces.append(tensor.flatten())
        if self.size < _LONG or torch.is_grad_enabled():
            return torch.cat(pieces)
        return torch.cat(pieces, out=self.new_vector())

    def new_vector(self) -> Tensor:
        """An uninitialised vector. Long ones are recycled, since touching new memory costs far more than a pass."""
        if self.size < _LONG or self.device.type != "cpu":
            return torch.empty(self.size, dtype=self.dtype, device=self.device)
        free = self._free_arrays
        memory = free.pop() if free else np.empty(self.size * self.dtype.itemsize, np.uint8)
        # A tensor refers to its array for as long as it, or any view of it, lives. Then the memory is free again.
        array = memory.view()
        weakref.finalize(array, free.append, memory)
        return torch.from_numpy(array).view(self.dtype)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return a - b if self.size < _LONG else torch.sub(a, b, out=self.new_vector())

    def split(self, vector: Tensor) -> list[Tensor]:
        """The inverse of `join`: views, where dtype and device allow."""
        pieces = [piece.view(shape) for piece, shape in zip(vector.split_with_sizes(self.sizes), self.shapes)]
        if self._uniform:
            return pieces
        pieces = [from_pairs(t) if p.is_complex() else t for t, p in zip(pieces, self.params)]
        return [piece.to(param.device, param.dtype) for piece, param in zip(pieces, self.params)]

    def read(self) -> Tensor:
        return self.join(self.params)

    def write(self, x: Tensor) -> Tensor:
        """Copy x into the parameters. Returns what they then hold, which is x rounded if they are narrower."""
        if self._staging is None:
            pieces = self.split(x)
        else:
            buffer, pieces = self._staging
            buffer.copy_(x)
        for param, piece in zip(self.params, pieces):
            param.copy_(piece)
        return self.read() if self._rounds else x

    def mask(self, used: Sequence[bool]) -> Tensor | None:
        """1 for the elements of the used parameters and 0 for the others, or None if all are used."""
        if all(used):
            return None
        flags = torch.tensor(used, dtype=self.dtype, device=self.device)
        return flags.repeat_interleave(torch.tensor(self.sizes, device=self.device))


def is_small_fit(shapes: Sequence[torch.Size]) -> bool:
    """Whether parameters of these shapes are too few for a network, so that each has a unit of its own."""
    return sum(len(shape) > 1 for shape in shapes) < 2 and sum(map(math.prod, shapes)) <= _LARGEST_SMALL_FIT


def refuse_sharded(params: Sequence[Tensor]) -> None:
    if any(hasattr(param, "placements") for param in params):
        raise Refusal(
            "this optimizer needs whole parameters, and these are sharded (DTensor); replicate the model, "
            "with DistributedDataParallel or process_group=, or use a first-order method"
        )


def gradient_dtype(param: Tensor) -> torch.dtype:
    """The dtype that ``.grad`` must have. From torch 2.10 it may differ from the parameter's."""
    return getattr(param, "grad_dtype", None) or param.dtype


def _real(tensor: Tensor) -> Tensor:
    # Not view_as_real, whose backward pass fails on a slice of the vector that starts at an odd place.
    return torch.stack([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor


def real_pairs(tensor: Tensor) -> Tensor:
    """A complex tensor with a last dimension for its real and imaginary parts. A real one stays as it is."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def from_pairs(pairs: Tensor) -> Tensor:
    return torch.complex(*pairs.unbind(-1))


def norm(vector: Tensor) -> float:
    """The Euclidean norm, also where the squares would overflow or underflow."""
    return float(norm_later(vector))


def norm_later(vector: Tensor) -> SupportsFloat:
    """Ask for `norm`, as `later` does. The vector must not change until it is read."""
    if vector.is_cpu:
        return _norm_from(vector.dot(vector).item(), vector)
    square = later(vector.dot(vector))
    return Lazy(lambda: _norm_from(float(square), vector))


def is_safe_norm(size: float) -> bool:
    """Whether the products of vectors with such norms neither underflow nor overflow."""
    return _SAFE_NORMS[0] < size < _SAFE_NORMS[1]


def _norm_from(square: float, vector: Tensor) -> float:
    size = math.sqrt(square)
    if is_safe_norm(size) or not 0 < (peak := largest(vector)) < math.inf:
        return size
    return peak * torch.linalg.vector_norm(vector / peak).item()


def irregular(count: int, like: Tensor) -> Tensor:
    """Numbers without a pattern that a model could share. They stand in for random ones, and disturb no generator."""
    angles = torch.arange(1, count + 1, device=like.device).float().mul_(_GOLDEN_ANGLE)
    return angles.sin_().mul_(_SCRAMBLING).sin_().to(like.dtype)


def largest(vector: Tensor) -> float:
    return vector.abs().max().item() if vector.numel() else 0.0
