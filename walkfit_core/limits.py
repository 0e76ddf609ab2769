"""The size limits that walkfit enforces. docs/reference/protocol.md lists them for users."""

MAX_AGENTS = 10_000
MAX_NAME_LENGTH = 128
MAX_FEATURES = 10_000

#: Full curvature takes n² numbers, so it has a lower limit than the model itself.
MAX_DENSE_FEATURES = 2_000

#: Private jobs have lower limits. A masked number takes three times the space, and each member is sent the
#: list of all the members.
MAX_PRIVATE_DENSE_FEATURES = 1_000
MAX_PRIVATE_AGENTS = 2_000

#: With fewer agents, a member could work out another's contribution from a total.
MIN_PRIVATE_AGENTS = 3

#: Between agents a message holds one vector.
MAX_PEER_MESSAGE_BYTES = 2**20

#: To and from the coordinator a message holds at most one full matrix.
MAX_CONTROL_MESSAGE_BYTES = 40 * 2**20

MAX_TELEMETRY_MESSAGE_BYTES = 8 * 2**20

#: The most tokens that may wait for one agent's processor, and the most messages that may wait for one link.
MAX_QUEUE = 1024

#: The limits on one site's table, whether or not the job uses all of it. The design matrix has the same limit
#: on cells.
MAX_ROWS = 200_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 2_000_000_000
MAX_LINE_BYTES = 16 * 2**20

#: Compressed data may expand to this size, or to MAX_EXPANSION times its compressed size if that is more. A
#: pipe has no known size, so only this limit applies to it.
MAX_UNPACKED_BYTES = 2 * 2**30
MAX_EXPANSION = 100

#: A workbook takes far longer to read than text does, so its limits are lower.
MAX_WORKBOOK_UNPACKED_BYTES = 64 * 2**20
MAX_WORKBOOK_ROWS = 2**20
MAX_WORKBOOK_CELLS = 50_000_000
