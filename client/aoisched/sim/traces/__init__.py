"""Measurements of real radios: K7 connectivity files, and logs with a row for each packet.

    trace = read_trace(Path("grenoble.k7.gz"), node="5", channels=["11-14", "26"])

`delimited` and `json_lines` cut a file into cells, `columns` gives each column its role, and
`table` reads the cells as rows. `survey` keeps the rows of one node. For a log, `packets` and
`counters` then work out what was sent, and `trace` makes a replay of it.

Where the columns, the counters and the times disagree, `column_checks`, `counters` and `silences`
add a note that names the option which settles it.
"""
