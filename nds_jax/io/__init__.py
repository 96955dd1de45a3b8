"""Bytes to a table: encodings, delimiters, numbers, dates, and a file for each format."""
