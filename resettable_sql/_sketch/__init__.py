"""The mathematics and the BLOB. Nothing here knows about SQL engines."""
