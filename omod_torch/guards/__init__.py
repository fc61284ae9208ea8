"""Checks on arguments and on memory, shared by every layer."""

from omod_torch.guards.arguments import (
    choice,
    construct,
    flag,
    integer,
    listed,
    number,
    numeric,
    set_fields,
    tensor,
    whole_fields,
)
from omod_torch.guards.environment import new_figure, optional, progress_bar
from omod_torch.guards.fingerprint import digest, is_library
from omod_torch.guards.memory import require_memory
