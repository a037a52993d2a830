"""Owners' own exports. `layout` decides what a table is, `rows` reads it so, and `periods` makes readings of that."""
