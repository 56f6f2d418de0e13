"""A simulated torch accelerator, which refuses what CUDA would and counts its costs.

Its tensors claim to be on "meta", and keep their values in a CPU tensor. Every build
of torch knows that device, so nothing is registered that could outlast a test.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tensorly_rcp._backend.on_pytorch import has_double

DEVICE = torch.device("meta")
#: The largest batch that cuSOLVER's eigensolver is taken to accept.
LARGEST_BATCH = 32_000

_COPIES = ("_to_copy", "copy_")
_PRODUCTS = ("mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm")
# The host needs a value, a size or an error code from these before it can go on.
_WAITS = (
    "_local_scalar_dense",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "nonzero",
    "equal",
)


class OnDevice(torch.Tensor):
    """A CPU tensor's values, on the simulated device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {} if values.is_sparse else {"strides": values.stride()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.held = values
        return self

    @classmethod
    def __torch_dispatch__(cls, *call):
        return Accelerator().__torch_dispatch__(*call)

    @property
    def layout(self):
        return self.held.layout

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on a device must be copied to the host first.")
        return self.cpu().numpy(force=True)


class Accelerator(TorchDispatchMode):
    """Within it, tensors can be made on DEVICE and moved there.

    `count` has its "operations" (views aside), the "waits" of the host for it (copies
    back among them), and the "bytes up" and "bytes back" of all copies. Without
    `float64` it refuses that type at once, as MPS does, or if it `allocates` it, only
    in a kernel, as XPU does.
    """

    def __init__(self, float64=True, allocates=False):
        super().__init__()
        self.float64, self.allocates, self.count = float64, allocates, Counter()

    def __enter__(self):
        has_double.cache_clear()
        return super().__enter__()

    def __exit__(self, *details):
        has_double.cache_clear()
        return super().__exit__(*details)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs = op.overloadpacket.__name__, dict(kwargs or {})
        tensors = _tensors((args, kwargs))
        involved = any(map(_is_there, tensors))
        ends_there = kwargs["device"] == DEVICE if kwargs.get("device") else involved
        if not (involved or ends_there):
            return op(*args, **kwargs)
        if name in _COPIES:
            ends_there = _is_there(args[0]) if name == "copy_" else ends_there
            self._count_copy(tensors[-1], ends_there)
        else:
            _check(op, name, tensors)
        self.count["operations"] += not op.is_view
        self.count["waits"] += name in _WAITS
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        inner, named = _mapped(OnDevice, lambda t: t.held, (args, kwargs))
        result = op(*inner, **named)
        if ends_there and not self.float64 and any(map(_is_double, _tensors(result))):
            if not self.allocates:
                raise TypeError("This device does not support float64.")
            if name not in _COPIES and "empty" not in name:
                raise RuntimeError("This kernel does not support float64.")
        if torch.Tag.inplace_view in op.tags:
            # The shape has changed, and the wrapper has its own copy of that.
            with torch._C._DisableTorchDispatch():
                args[0].data = OnDevice(result)
        if name.endswith("_") and op._schema.is_mutable:
            return args[0]
        return _mapped(torch.Tensor, OnDevice, result) if ends_there else result

    def _count_copy(self, source, ends_there):
        if _is_there(source) != ends_there:
            size = source.numel() * source.itemsize
            self.count["bytes up" if ends_there else "bytes back"] += size
            self.count["waits"] += not ends_there


def _check(op, name, tensors):
    # Scalars may come from the host, and so may the indices into a device's tensor.
    checked = tensors[:1] if name in ("index", "index_put_") else tensors
    written = tensors[:1] if op._schema.is_mutable else []
    if not all(map(_is_there, [*written, *(t for t in checked if t.ndim)])):
        raise RuntimeError(f"{op} got tensors on different devices.")
    if name in _PRODUCTS and not (
        tensors[0].is_floating_point() or tensors[0].is_complex()
    ):
        raise RuntimeError(f"{op} is not implemented for {tensors[0].dtype}.")
    if name == "_linalg_eigh" and tensors[0].shape[:-2].numel() > LARGEST_BATCH:
        raise RuntimeError(f"{op} got too large a batch.")


def _mapped(kind, function, tree):
    """Like torch's `tree_map_only`, which would take most of the simulation's time."""
    if isinstance(tree, (tuple, list)):
        return type(tree)([_mapped(kind, function, part) for part in tree])
    if isinstance(tree, dict):
        return {key: _mapped(kind, function, part) for key, part in tree.items()}
    return function(tree) if isinstance(tree, kind) else tree


def _tensors(tree):
    found = []
    _mapped(torch.Tensor, found.append, tree)
    return found


def _is_there(tensor):
    return isinstance(tensor, OnDevice)


def _is_double(tensor):
    return tensor.dtype in (torch.float64, torch.complex128)
