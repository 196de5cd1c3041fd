"""The logic that every access point needs between its radio and the scheduler.

`session` is the whole driver as a state machine, whose states are in `states`. It has no lock,
timer or socket: the shells in `blocking` and `aio` supply those. The C++ library in client/cpp has
the same parts, and both must reproduce the transcripts in tests/client/transcripts.

The driver counts in ticks, which are the radio's slot numbers with the wraps of its counter undone.
"""
