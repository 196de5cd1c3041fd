"""The path of a call from its request's bytes to its reply's, and the RPCs themselves."""
