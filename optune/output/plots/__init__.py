"""One module of plots per kind of result. Each function returns a Matplotlib figure and shows nothing."""
