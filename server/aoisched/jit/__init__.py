"""Kernels: functions of plain loops over arrays, which Numba compiles.

    @kernel
    def double(values: Floats) -> None: ...

    prepare(lambda: print("compiling"))    # After it, no call waits for the compiler.

A kernel checks no bounds, so its caller must. None uses `fastmath` or `parallel`, which change
sums: replicas must decide alike.
"""

import importlib
import pkgutil
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar, cast, get_args, get_origin

import numba
import numba.extending
import numpy as np

from aoisched.jit import cache

F = TypeVar("F", bound=Callable[..., Any])

_numba: Any = numba
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
_unprepared: list[Any] = []


class CompilerDisabledError(RuntimeError):
    """The kernels use features of Numba that plain Python lacks, so they must be compiled."""


def kernel(function: F) -> F:
    """For calls from Python, with the types of its annotations.

    It cannot allocate, and so need not count references to arrays.
    """
    return _compiled(function, _nrt=False)


def allocating_kernel(function: F) -> F:
    """One that makes arrays or lists of its own. A call takes about twice as long to set up.

    Such a kernel can run for long, so it lets other threads run meanwhile.
    """
    return _compiled(function, _nrt=True, nogil=True)


def routine(function: F) -> F:
    """For calls from kernels. It cannot allocate."""
    return cast(F, _numba.extending.register_jitable(error_model="numpy", _nrt=False)(function))


def allocating_routine(function: F) -> F:
    """One that makes arrays of its own, and returns none of them. It counts references to the
    arrays that it is given, so it should be given few."""
    return cast(F, _numba.extending.register_jitable(error_model="numpy", _nrt=True)(function))


def _compiled(function: F, **options: bool) -> F:
    dispatcher = _numba.njit(function, error_model="numpy", no_cfunc_wrapper=True, **options)
    dispatcher._cache = cache.KernelCache(function)
    _unprepared.append(dispatcher)
    return cast(F, dispatcher)


def prepare(announce: Callable[[], None] = lambda: None) -> None:
    """Loads every kernel. If any has to be compiled first, it calls `announce`."""
    if _numba.config.DISABLE_JIT:
        raise CompilerDisabledError(
            "NUMBA_DISABLE_JIT is set, but the scheduler's kernels run only when compiled; unset it"
        )
    core = importlib.import_module("aoisched.core")
    for module in pkgutil.walk_packages(core.__path__, "aoisched.core."):
        importlib.import_module(module.name)
    kernels = [(dispatcher, _signature(dispatcher.py_func)) for dispatcher in _unprepared]
    with ExitStack() as held:
        if not all(types in each.overloads or each._cache.has(types) for each, types in kernels):
            announce()
            held.enter_context(cache.compiling())
        for dispatcher, types in kernels:
            dispatcher.compile(types)
            dispatcher.disable_compile()
        _unprepared.clear()


def destination() -> str:
    """A sentence for `announce`, on where the kernels will be kept."""
    if folder := cache.folder_to_write():
        return f"They are kept in {folder} for later starts"
    return "No cache folder can be written to, so every start compiles; set NUMBA_CACHE_DIR"


def _signature(function: Callable[..., Any]) -> tuple[Any, ...]:
    hints = function.__annotations__
    return tuple(_type(hints[name]) for name in hints if name != "return")


def _type(hint: Any) -> Any:
    if hasattr(hint, "__metadata__"):
        _, element, axes = get_args(hint)
        return _numba.types.Array(_numba.from_dtype(np.dtype(element)), axes, "C")
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) is tuple:
        return _numba.types.BaseTuple.from_types([*map(_type, get_args(hint))])
    fields = [_type(field) for field in hint.__annotations__.values()]
    return _numba.types.BaseTuple.from_types(fields, hint)
