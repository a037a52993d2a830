"""Bytes on topics: message types, records, decoding, rendering and schemas."""
