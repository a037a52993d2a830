"""Bytes to tables, and cells to numbers, ids and times."""
