"""Readers of tables of points: delimited text, workbooks and data frames."""
