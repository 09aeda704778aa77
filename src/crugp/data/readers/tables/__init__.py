"""Readers of tables of points: delimited text, workbooks and data frames.

`delimited` and `workbook` turn a file into a data frame of cells. `table.TableSource` then gives
each column a role by its heading (`columns`), and reads positions, dates and values from them.
"""
