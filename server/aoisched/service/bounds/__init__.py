"""Lower bounds, each computed in a process of its own so that no decision waits for one."""
