"""Turn off the kernels of torch that hide a graph, or cannot be differentiated twice. Each holds for its `Scope`."""

import dataclasses
import sys
from functools import partial
from typing import Any

import torch
from torch.backends import cuda, cudnn, mkldnn

from nnopt.core.closure.global_state import Setting


def _backend(module: Any) -> Setting[bool]:
    return Setting(lambda: module.enabled, partial(setattr, module, "enabled"))


_cudnn, _mkldnn = _backend(cudnn), _backend(mkldnn)
_plain_attention = Setting(cuda.math_sdp_enabled, cuda.enable_math_sdp)
_fused_attention = [
    Setting(cuda.flash_sdp_enabled, cuda.enable_flash_sdp),
    Setting(cuda.mem_efficient_sdp_enabled, cuda.enable_mem_efficient_sdp),
    Setting(cuda.cudnn_sdp_enabled, cuda.enable_cudnn_sdp),
    Setting(torch._C._get_overrideable_sdp_enabled, torch._C._set_sdp_use_overrideable),
]
_COMPILER = "torch._dynamo.eval_frame"
_stance = Setting(lambda: sys.modules[_COMPILER]._stance, lambda new: sys.modules[_COMPILER]._set_stance(new))


def open_graphs() -> None:
    """Turn off compiling, fused attention, and cuDNN with its RNNs."""
    if not torch.backends.flags_frozen():
        _cudnn.hold(False)
    _plain_attention.hold(True)
    for setting in _fused_attention:
        setting.hold(False)
    if _COMPILER in sys.modules:  # otherwise nothing is compiled, and importing it takes seconds
        _stance.hold(dataclasses.replace(_stance.users_value, stance="force_eager", backend=None))


def unfuse_recurrent_layers() -> None:
    """Turn off the CPU's kernels that hide a recurrent layer's products. They also speed up convolutions."""
    _mkldnn.hold(False)
