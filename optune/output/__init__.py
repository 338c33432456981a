"""Plots, reports and export to controllers."""
