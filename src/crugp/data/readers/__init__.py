"""Readers of every format of input. Each gives a `crugp.data.field.Source`.

`sources` chooses the reader for a file, so start there. The readers themselves are in `grids`,
`tables` and `stations`. `stations` may import the other two, which never import each other. What
they share lies here: `dates`, `fills`, `projections` and `rows`.
"""
