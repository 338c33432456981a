"""Errors, settings, the study as data, and the table's file format and lookup. Needs no modelling library."""
