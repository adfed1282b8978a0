"""Terms that a solve with surface contact adds by itself, where the discrete model allows what no body does."""
