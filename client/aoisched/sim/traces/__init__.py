"""Measurements of real radios: K7 connectivity files, and logs with a row for each packet.

`table` gives a file's rows, `survey` sums them up, and `trace` keeps what one node hears.

    trace = read_trace(Path("grenoble.k7.gz"), node="5", channels=["11-14", "26"])
"""
