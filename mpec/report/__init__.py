"""Results for people to read: in the terminal, in a notebook, or as one HTML page.

`page` puts the page together from `blocks`, which `verdict`, `estimates`, `fit`, `outcomes` and
`experiments` read from a result folder.
"""
