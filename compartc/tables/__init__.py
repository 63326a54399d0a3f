"""Reading of users' data files, and writing of result tables.

A file becomes a `Sheet` of text cells (`sources`), and then a `Table` with a header (`reader`). From that
come series over time (`series`), arrays over an index (`arrays`) or parameters (`parameters`). Results are
written by `writer`.
"""
