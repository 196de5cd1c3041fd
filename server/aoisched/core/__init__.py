"""The scheduler itself: indices, estimators, policies and one access point's state.

Nothing here does I/O or knows protobuf. Arrays are indexed (channel, user), as in the paper.
Start reading at `access_point`.
"""
