"""Owners' and vendors' own files: deciding what a table is, reading it so, and checking what was read."""
