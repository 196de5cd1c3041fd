"""Runs the estimate for round robin in a process of its own.

In a thread, its seconds of Python would hold up every open page.
"""

import asyncio
import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress

from aoisched.client import AccessPoint, Status
from aoisched.diagnosis.round_robin import Comparison, estimate
from aoisched.sim import InputError


async def estimate_apart(
    access_point: AccessPoint, status: Status, links: Mapping[str, Mapping[str, float]]
) -> Comparison:
    """As `estimate`."""
    pipe = asyncio.subprocess.PIPE
    # -P keeps the working directory off the path. In a session of its own, it misses Ctrl-C.
    command = sys.executable, "-P", "-m", __name__
    process = await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
    )
    try:
        answer, errors = await process.communicate(pickle.dumps((access_point, status, links)))
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    if process.returncode:
        cause = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(f"the simulation ended with the code {process.returncode}. {cause}")
    found: Comparison | str = pickle.loads(answer)
    if isinstance(found, str):
        raise InputError(found)
    return found


def _answer() -> None:
    found: Comparison | str
    try:
        found = estimate(*pickle.load(sys.stdin.buffer))
    except InputError as error:
        found = str(error)
    pickle.dump(found, sys.stdout.buffer)


if __name__ == "__main__":
    _answer()
