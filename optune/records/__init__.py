"""Read plant data and fit models to it."""
