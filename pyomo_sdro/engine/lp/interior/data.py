"""What the compiled method reads and writes.

The program is in standard form: its rows are equations, and one that was an inequality has a slack column. Each column
and each row has an *unknown* in the Newton system, and those are numbered in the order of their elimination. A *slot*
is a place in that system's matrix and in its factors. The first slots are the diagonal.

An *inequality* here is a linear function of the columns, less its side, with a slack and a dual of its own. The first
are the rows of the cones, three each. Then come the bounds of the columns, and then the cuts.
"""

from pyomo_sdro.common.arrays import Array
from pyomo_sdro.common.lanes import LaneArray
from pyomo_sdro.common.records import Indices, Record, opener

CONE_ROWS = 3


class Layout(Record):
    """What all outcomes share."""

    unknowns: int
    sign: Array  # of each unknown's pivot: 1 for a column, -1 for a row

    # The factors, by columns.
    first_slot: Indices  # (unknowns + 1,) of those below the diagonal
    slot_unknown: Indices  # the unknown of each slot's row
    updated_slots: Indices  # that the elimination changes, in the order in which it does

    # The coefficients of the rows.
    entries: int
    entry_row: Indices
    entry_column: Indices
    entry_slot: Indices
    slacks: int
    slack_row: Indices
    slack_column: Indices

    # The inequalities, as compressed rows.
    cones: int
    first_bound: int
    first_cut: int
    inequalities: int
    first_coefficient: Indices
    coefficient: Array
    coefficient_unknown: Indices
    first_pair: Indices  # of each inequality, in `pair_slots`
    pair_slots: Indices  # of the pairs of an inequality's columns, as the upper triangle by rows
    ranges: int  # columns with two bounds
    range_lower: Indices  # the inequality of each one's lower bound
    range_upper: Indices

    # The smooth terms, each of which has a row for its tangent.
    terms: int
    term_function: Indices
    term_exponent: Array
    term_weight: Array
    term_gain: Array
    term_row: Indices
    term_column: Indices
    term_is_only_in_objective: Indices  # whether that column is in no row and has no bound
    term_slack_column: Indices
    term_form: Indices
    term_second_form: Indices  # or -1
    term_entry: Indices  # of the form in that row. That of the second form follows it.
    term_pair_slot: Indices  # of the two forms
    term_inequality: Indices  # the bound of the row's slack column, whose dual is the term's price


class Group(Record):
    """Eight outcomes, one in each lane."""

    # The data.
    right: LaneArray  # (unknowns,) minus the cost of a column, and the side of a row
    entry: LaneArray  # (entries,)
    side: LaneArray  # (inequalities,)

    # The iterate.
    point: LaneArray  # (unknowns,) the value of a column, and minus the dual of a row
    slack: LaneArray  # (inequalities,)
    dual: LaneArray  # (inequalities,)
    residual: LaneArray  # (unknowns,)
    slack_residual: LaneArray  # (inequalities,) of the inequality's value over its slack

    # The Newton system. For a cone, the last three are in its scaled space: see `cones`.
    factor: LaneArray  # (slots,) Once factorised, the diagonal holds the pivots' reciprocals.
    scaling: LaneArray  # (cones * SCALING_ROWS,)
    curvature: LaneArray  # (terms,)
    step: LaneArray  # (unknowns,)
    push: LaneArray  # (inequalities,) the dual's step if the slack were to stay
    slack_step: LaneArray  # (inequalities,)
    dual_step: LaneArray  # (inequalities,)

    # The answer.
    is_proven: LaneArray  # (1,) one or zero
    bound: LaneArray  # (1,)
    reduced_cost: LaneArray  # (unknowns,)


open_layout = opener(Layout)
open_group = opener(Group)
