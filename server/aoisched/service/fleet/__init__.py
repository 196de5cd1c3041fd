"""The access points in memory, and their commits."""
