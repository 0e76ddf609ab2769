"""The headings under which `--help` lists a command's flags.

They are in the core because both the command line and the coordinator's job options declare flags, and
`walkfit agent` must not import the coordinator.
"""

from enum import StrEnum


class Group(StrEnum):
    """A heading in `--help`. The headings are shown in this order, which puts the common flags first."""

    CONNECTION = "Connection"
    DATA = "Data"
    MODEL = "Model"
    OUTPUT = "Output"
    FLEET = "Fleet"
    PRIVACY = "Privacy and security"
    STOPPING = "Stopping"
    ALGORITHM = "Algorithm"
    PARAMETERS = "Algorithm parameters"
    FILE_FORMAT = "File format"
    EMULATION = "Network emulation"
    LOGGING = "Logging"
