"""gRPC servers and channels, with link emulation, relay tunnels and the export of telemetry."""
