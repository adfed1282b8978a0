"""Trees and the exchange between ranks, on plain arrays."""
