"""The settings of a run or a proof."""

from cegis.settings.fields import Settings, setting_name
from cegis.settings.sources import (
    controller_cost,
    overridden,
    parse_assignments,
    problem_schema,
    resolve_settings,
    wants_backup,
)

__all__ = [
    "Settings",
    "controller_cost",
    "overridden",
    "parse_assignments",
    "problem_schema",
    "resolve_settings",
    "setting_name",
    "wants_backup",
]
