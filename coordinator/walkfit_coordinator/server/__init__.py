"""The coordinator's gRPC services. The layers below know nothing of gRPC calls."""
