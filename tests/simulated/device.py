"""A second torch device, "sim", in pure Python, on torch's PrivateUse1 backend.

Its memory is on the host and the CPU's kernels do the work, but CUDA's rules hold: mixed devices
and `.numpy()` raise. Importing this cannot be undone, so it needs a process of its own.
"""

import collections
import ctypes

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

RULES = set()  # "no float64", or the name of an operation that has no kernel
COUNTS = collections.Counter()  # "waits" of the host for the device, and "uploads"
VOLUME = collections.Counter()  # kernel "launches", and "bytes" fetched by the host

_HOST, _SIMULATED = 1, 12  # DLPack's device codes
_CPU_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_unique2",
    "equal",
    "_linalg_eigh",
    "_linalg_svd",
    "cholesky_inverse",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_METADATA = {"as_strided", "view", "_reshape_alias", "unfold", "set_", "is_set_to"}
_capsule_pointer = ctypes.pythonapi.PyCapsule_GetPointer
_capsule_pointer.restype = ctypes.c_void_p
_capsule_pointer.argtypes = [ctypes.py_object, ctypes.c_char_p]


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=0):
        return torch.zeros(1, dtype=torch.uint8, device="cpu")

    def set_rng_state(self, state, device=0):
        pass


def _alias(tensor, code):
    """The same memory, said to be on another device."""
    capsule = torch._C._to_dlpack(tensor)
    device = (ctypes.c_int32 * 2).from_address(_capsule_pointer(capsule, b"dltensor") + 8)
    device[0], device[1] = code, 0
    return torch._C._from_dlpack(capsule)


def _simulated(value):
    return isinstance(value, torch.Tensor) and value.is_sim


def on_host(value):
    if isinstance(value, torch.device) and value.type == "sim":
        return torch.device("cpu")
    return _alias(value, _HOST) if _simulated(value) else value


def _up(value):
    if not isinstance(value, torch.Tensor):
        return value
    if "no float64" in RULES and value.dtype == torch.float64:
        raise TypeError("This device has no float64")
    return _alias(value, _SIMULATED)


def _enforce_rules(op, name, args, kwargs):
    if name in RULES:
        raise NotImplementedError(f"{name} has no kernel on this device")
    if name in _INDEXING and not _simulated(args[0]):
        raise RuntimeError("indices should be on the CPU or on the device of the indexed tensor")
    operands = (args[:1], args[2:]) if name in _INDEXING else (args, kwargs)
    if any(torch.is_tensor(x) and not x.is_sim and x.ndim for x in tree_leaves(operands)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}")
    with_indices = name in ("median", "nanmedian") and "dim" in op._overloadname
    if with_indices and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError("median with indices has no deterministic implementation")
    by_mask = name in _INDEXING and any(_simulated(i) and i.dtype == torch.bool for i in args[1])
    COUNTS["waits"] += name in _WAITING or by_mask


def _run_on_host(op, name, args, kwargs):
    host, named = tree_map(on_host, (list(args), kwargs))
    written, takes_scalar = [], False
    for i, argument in enumerate(op._schema.arguments):
        place, key = (host, i) if i < len(args) else (named, argument.name)
        given = args[i] if i < len(args) else kwargs.get(key)
        takes_scalar |= (
            i < len(args) and str(argument.type) == "Tensor" and not torch.is_tensor(given)
        )
        if argument.alias_info and argument.alias_info.is_write and _simulated(given):
            if name == "resize_" or not given.numel():
                place[key] = place[key].clone()  # an alias cannot be resized
            written.append((given, place[key]))
    result = (op.overloadpacket if takes_scalar else op)(*host, **named)
    for given, used in written:
        if given.shape != used.shape or given.stride() != used.stride():
            new = _up(used)
            torch.ops.aten.set_.source_Storage_storage_offset.redispatch(
                _CPU_KEY, given, new.untyped_storage(), 0, new.shape, new.stride()
            )
    originals = {id(used): given for given, used in written}
    return tree_map(lambda x: originals[id(x)] if id(x) in originals else _up(x), result)


def _kernel(op):
    name = op._schema.name.removeprefix("aten::")

    def run(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            if name in _METADATA:
                return op.redispatch(_CPU_KEY, *args, **kwargs)
            _enforce_rules(op, name, args, kwargs)
            VOLUME["launches"] += not name.startswith("empty")
            return _run_on_host(op, name, args, kwargs)

    return run


def _copy_from(source, target, non_blocking=False):
    with torch._C.DisableTorchFunction():
        if _simulated(source) != _simulated(target):
            COUNTS["waits" if _simulated(source) else "uploads"] += 1
            VOLUME["bytes"] += source.nbytes if _simulated(source) else 0
        else:  # CUDA's profiler counts a copy within the device too
            VOLUME["launches"] += 1
        on_host(target).copy_(on_host(source))
    return target


def _register():
    backend_registration._setup_privateuseone_for_python_backend("sim", _Module())
    library, has = (
        torch.library.Library("aten", "IMPL"),
        torch._C._dispatch_has_kernel_for_dispatch_key,
    )
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    for full in torch._C._dispatch_get_all_op_names():
        if (
            full.startswith("aten::")
            and has(full, "CPU")
            and not has(full, "CompositeImplicitAutograd")
        ):
            name, _, overload = full.removeprefix("aten::").partition(".")
            op = getattr(getattr(torch.ops.aten, name), overload or "default")
            library.impl(full.removeprefix("aten::"), _kernel(op), "PrivateUse1")
    library.impl(
        "convolution_overrideable", _kernel(torch.ops.aten.convolution.default), "PrivateUse1"
    )
    return library


_LIBRARY = _register()  # the kernels live as long as it does
