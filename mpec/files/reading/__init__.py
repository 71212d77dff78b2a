"""The steps from a user's file to a table.

`text` unpacks and decodes it. `formats` and `workbooks` split it into `cells`. `grid` finds the
header and the rows among those, and `columns` reshapes them and finds a column by name.
`toml` reads run files.
"""
