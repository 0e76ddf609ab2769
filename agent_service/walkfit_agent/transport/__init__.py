"""The agent on a real network: its gRPC service, its connections and its threads."""
