"""gRPC servers and channels, and what travels over them besides orders and tokens."""
