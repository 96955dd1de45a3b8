"""Bytes to a table: encodings, delimiters, numbers, dates and workbooks."""
