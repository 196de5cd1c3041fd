"""The logic that every access point needs between its radio and the scheduler.

`desk` is what the radio sees, `errands` is what goes on behind it, and `blocking` and `aio` run the
errands. The C++ library in client/cpp has the same parts, and the same tests.

A call is refused before it has changed anything, or else the driver goes on correctly. There is one
way onto the fallback, in `desk`, and it leads through `troubles`, which says why.
"""
