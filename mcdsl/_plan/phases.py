"""The order in which stages apply, whatever the order in which they were written."""

import enum


class Phase(enum.IntEnum):
    """When a stage rewrites the plan. Stages of one phase apply as written."""

    SOURCE = 0
    MAP = 10
    TARGET = 20
    CONDITION = 30
    INTEGRATION = 35
    PROPOSAL = 40
    MIRROR = 50
    CONTROL = 60
    POINTS = 70
    CHOICE = 90
