"""What a status means, for the command and the dashboard alike. It needs no Numba."""
