"""The poller, which makes an access point of a gateway whose devices answer requests.

`poller` has the slot clock, and is the only part that talks to the driver. `polls` runs the
requests and their timeouts, `reports` puts their results back into the order of the slots, and
`wall_clock` reads the samples' timestamps.
"""
