"""One module per tuning method."""
