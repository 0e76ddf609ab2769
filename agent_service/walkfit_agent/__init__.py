"""One device: its data, its links and its gRPC service."""
