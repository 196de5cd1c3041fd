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
from contextlib import nullcontext
from typing import Any, TypeVar, cast, get_args, get_origin

import filelock
import numba
import numba.extending
import numpy as np

from aoisched.jit import cache

F = TypeVar("F", bound=Callable[..., Any])

_numba: Any = numba
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
_unprepared: list[Any] = []


def kernel(function: F) -> F:
    """For calls from Python, with the types of its annotations.

    It cannot allocate, and so need not count references to arrays.
    """
    return _compiled(function, _nrt=False)


def allocating_kernel(function: F) -> F:
    """One that makes arrays or lists of its own. A call takes about twice as long to set up."""
    return _compiled(function, _nrt=True)


def long_kernel(function: F) -> F:
    """An allocating one that can take milliseconds, and lets other threads run meanwhile."""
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
    cache.attach(dispatcher)
    _unprepared.append(dispatcher)
    return cast(F, dispatcher)


def prepare(announce: Callable[[], None] = lambda: None) -> None:
    """Loads every kernel. If they have to be compiled first, it calls `announce`."""
    core = importlib.import_module("aoisched.core")
    for module in pkgutil.walk_packages(core.__path__, "aoisched.core."):
        importlib.import_module(module.name)
    if not _unprepared:
        return
    folder = cache.folder()
    if is_cold := not (folder and cache.is_complete(folder)):
        announce()
    # Of several processes that start together, one compiles and the others load its work.
    with filelock.FileLock(folder / "lock") if folder and is_cold else nullcontext():
        for dispatcher in _unprepared:
            hints = dispatcher.py_func.__annotations__
            dispatcher.compile(tuple(_type(hints[name]) for name in hints if name != "return"))
            dispatcher.disable_compile()
        _unprepared.clear()
        if folder and is_cold:
            cache.mark_complete(folder)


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
