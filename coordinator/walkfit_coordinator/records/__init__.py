"""What a run writes down: its log, its telemetry, and the state from which it can resume."""
