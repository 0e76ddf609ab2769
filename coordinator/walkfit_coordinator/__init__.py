"""Membership, topology, surveys, epochs and the result of a run."""

import logging

# The program that embeds it decides where its log goes.
logging.getLogger(__name__).addHandler(logging.NullHandler())
