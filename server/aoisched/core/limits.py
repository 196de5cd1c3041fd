"""The fixed limits on one access point."""

from aoisched.core.errors import InvalidError, LimitError, quoted

MAX_USERS = 8_192
MAX_CHANNELS = 256
# Past it there is no `link` estimator, and no belief about the outages of single links.
MAX_LINKS = 524_288
MAX_BLOCKS = 1_024
MAX_BLOCK_NUMBER = 2**31 - 1
MAX_SIGNAL = 1e9
# Measurements × channels, in one call. A single value is repeated for every channel.
MAX_SIGNALS = 2**22
MAX_TABLE_ENTRIES = 4_096
MAX_TOTAL_ENTRIES = 1_000_000
MAX_ID_BYTES = 128
# Leaves room to sum the largest cost over all users and epochs without overflow.
MAX_COST = 1e250
# The epoch after it must fit an int64 too.
MAX_EPOCH = 2**63 - 2
LATE_REPORT_EPOCHS = 64
MAX_OPEN_EPOCHS = 1_024
MAX_PLAN_EPOCHS = 256
MAX_PLAN_REPORTS = 1_024
# Epochs × channels × users. The drivers cut their plans to this size.
MAX_PLAN_WORK = 2**24
# By the estimate of `work`. Only the service applies it: a replay or a simulation takes its time.
MAX_CALL_SECONDS = 10
# The grants that a user can have beyond its max_grant_share.
BUDGET_BURST = 8
MAX_TARGET_EPOCHS = 10**9
MIN_LATE_SHARE = 1e-9
EPOCH_SECONDS = 1e-9, 1e9


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise LimitError(f"{what}: {count:,} is past the limit of {limit:,}")


def check_id(field: str, value: str) -> None:
    if not value:
        raise InvalidError(f"{field} is empty")
    if (size := len(value.encode())) > MAX_ID_BYTES:
        raise LimitError(
            f"{field} {quoted(value)} has {size:,} bytes, past the limit of {MAX_ID_BYTES}"
        )
