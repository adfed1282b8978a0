"""Following a load in increments."""
