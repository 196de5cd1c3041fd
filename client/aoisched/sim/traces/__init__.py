"""Measurements of real radios: K7 connectivity files, and logs with a row for each packet.

    trace = read_trace(Path("grenoble.k7.gz"), node="5", channels=["11-14", "26"])

`delimited` and `json_lines` cut a file into cells, `columns` says which cell is what, and `table`
reads them as rows. `survey` keeps the rows of one node. For a log, `packets` and `counters` then
work out what was sent, and `trace` makes a replay of it.
"""
