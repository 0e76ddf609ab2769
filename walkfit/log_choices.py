"""The values of --log-level and --log-format, on a command line and in a fleet file."""

LEVELS = ("debug", "info", "warning", "error")
FORMATS = ("text", "json")
