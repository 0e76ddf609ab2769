"""The collector, which records each run's accuracy and traffic, and serves a dashboard and metrics."""
