"""Build, refine and audit a table of settings."""
