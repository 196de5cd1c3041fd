"""A read-only web page, which knows the scheduler only by its API. It needs the extra `dashboard`.

`source` asks the server, `content` turns the answers into cells and words, and `pages` shows them.
"""
