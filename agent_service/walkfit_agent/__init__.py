"""One device: its data, its links and its gRPC service."""

import logging

# The program that embeds it decides where its log goes.
logging.getLogger(__name__).addHandler(logging.NullHandler())
