"""Write one model with the scenarios' components, in which a RandomVar stands for each number that differs."""

from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import numeric_expr as numeric

from pyomo_sdro.conversion.dating.rules import Dates
from pyomo_sdro.conversion.members import free_name
from pyomo_sdro.conversion.merging.curves import Slot, written
from pyomo_sdro.conversion.merging.differences import Differences, Number, Spot
from pyomo_sdro.conversion.merging.readings import Key, Pattern
from pyomo_sdro.conversion.merging.table import Table
from pyomo_sdro.conversion.merging.timing import Timing


def random_numbers(table: Table, timing: Timing, differences: Differences) -> dict[int, Number]:
    """What stands for each column that has pieces. The order of asking decides which place names a shared value."""
    places, numbers = table.places, dict[int, Number]()
    objective = places.row_count - 1
    known = {column: places.place(column) for column in timing.pieces if column < places.size}

    def order(column: int) -> tuple[int, int, int]:
        row, variable, _ = known[column]
        return (-1, variable or 0, column) if row is None else (row, 0, column)

    costs = [column for column in sorted(known) if known[column].row == objective and not known[column].side]
    for column in sorted((column for column in known if known[column].row != objective), key=order):
        row, variable, role = known[column]
        if role and table.are_equal(*(places.bounds(variable or 0) if row is None else places.ends(row))):
            role = "value"
        numbers[column] = differences.number(timing.pieces[column], Spot(row, _some(variable), role))
    own = {column: timing.pieces[column][:1] for column in costs}
    for column in costs:
        numbers[column] = differences.number(own[column], Spot(objective, _some(known[column].variable), ""))
    for column in costs:
        late = differences.number(timing.pieces[column][1:], Spot(objective, _some(known[column].variable), "price"))
        numbers[column] = Number(numbers[column].constant + late.constant, numbers[column].random + late.random)
    for column in places.ends(objective):
        if column in known:
            numbers[column] = differences.number(timing.pieces[column], Spot(objective, (), "constant"))
    for key, column in table.extras.items():
        if column in timing.pieces:
            numbers[column] = differences.number(timing.pieces[column], _nonlinear_spot(objective, key, table))
    return numbers


def _some(variable: int | None) -> tuple[int, ...]:
    return () if variable is None else (variable,)


def _nonlinear_spot(objective: int, key: Any, table: Table) -> Spot:
    if not isinstance(key, Slot):
        return Spot(objective, key[1], "")
    if key.role == "factor" and isinstance(key.path[-1], int):
        return Spot(key.row, (key.path[-1],), "")
    variables = table.curves[key.row][key.curve].variables
    return Spot(key.row, tuple(variables[:1]), "weight" if key.role == "factor" else key.role)


class Writer:
    """Declares the components at once, and fills them once their RandomVars exist."""

    def __init__(self, table: Table, dates: Dates, numbers: dict[int, Number]) -> None:
        self._table = table
        self._dates = dates
        self._numbers = numbers
        self._plain: list[float] = table.values[0].tolist()
        self._pattern = table.readings[0].pattern
        self.model = pyo.ConcreteModel()
        self._components = _declare_components(self.model, self._pattern)
        self.variables = [self._components[key[:-1]][key[-1]] for key in self._pattern.variables]

    def fill(self) -> list[Any]:
        """Return the constraints."""
        self._write_variables()
        places, constraints = self._table.places, []
        starts, variables = places.starts(), [self.variables[at] for at in places.variables.tolist()]

        def body(row: int) -> Any:
            terms = [(self._number(column), variables[column]) for column in range(starts[row], starts[row + 1])]
            if not terms and self.variables and row not in self._table.curves:
                terms = [(0.0, self.variables[0])]  # Pyomo takes no constraint between plain numbers
            return numeric.LinearExpression([numeric.MonomialTermExpression(term) for term in terms])

        for row, key in enumerate(self._pattern.constraints):
            lower, upper = places.ends(row)
            if self._table.are_equal(lower, upper):
                relation = (body(row) + self._curves(row), self._number(lower))
            else:
                relation = (self._number(lower), body(row) + self._curves(row), self._number(upper))  # type: ignore[assignment]
            constraints.append(self._components[key[:-1]].add(key[-1], relation))
        key, row = self._pattern.objective, places.row_count - 1
        objective = self._components[key[:-1]]
        objective[key[-1]] = body(row) + self._number(places.ends(row)[0]) + self._products() + self._curves(row)
        objective[key[-1]].sense = self._pattern.sense
        return constraints

    def _number(self, column: int) -> Any:
        if column in self._numbers:
            return self._numbers[column].expression
        return self._plain[column] if column < len(self._plain) else float(self._table.column(column)[0])

    def _products(self) -> Any:
        pairs = ((key[1], column) for key, column in self._table.extras.items() if key[0] == "product")
        return sum(
            self._number(column) * (self.variables[one] * self.variables[other]) for (one, other), column in pairs
        )

    def _curves(self, row: int) -> Any:
        def number(slot: Slot) -> Any:
            return self._number(self._table.extras[slot])

        curves = self._table.curves.get(row, {}).items()
        return sum(written(curve, Slot(row, (which,), "factor"), number, self.variables) for which, curve in curves)

    def _write_variables(self) -> None:
        late = pyo.ConstraintList()
        fixed = self._table.readings[0].fixed.tolist()
        for at, (variable, integer) in enumerate(zip(self.variables, self._pattern.integer.tolist(), strict=True)):
            lower, upper = self._table.places.bounds(at)
            if integer:
                variable.domain = pyo.Integers
            if fixed[at] and lower not in self._numbers and self._table.are_equal(lower, upper):
                variable.fix(self._plain[lower], skip_validation=True)
                continue
            for side, column in (("lower", lower), ("upper", upper)):
                random = self._numbers[column].random if column in self._numbers else ()
                if all(value.stage == self._dates.stage(at) for value, _ in random):
                    setattr(variable, side, self._number(column))
                    continue
                # The variable is decided before its bound is known, so it keeps that of every scenario.
                if late.parent_block() is None:
                    self.model.add_component(free_name(self.model, "random_bounds"), late)
                late.add(variable >= self._number(column) if side == "lower" else variable <= self._number(column))


def _declare_components(model: Any, pattern: Pattern) -> dict[Key, Any]:
    """Give the model the scenarios' blocks and components, under their names and as yet without content."""
    indices: dict[Key, tuple[Any, dict[Any, None]]] = {}
    for own, keys in (
        (pyo.Var, pattern.variables),
        (pyo.Constraint, pattern.constraints),
        (pyo.Objective, [pattern.objective]),
    ):
        for key in keys:
            for end in range(1, len(key), 2):
                if (path := key[:end]) not in indices:
                    indices[path] = (pyo.Block if end < len(key) - 1 else own), {}
                indices[path][1][key[end]] = None
    components: dict[Key, Any] = {}
    for path, (kind, labels) in indices.items():
        sizes = {len(index) if isinstance(index, tuple) else 1 for index in labels}
        dimension = sizes.pop() if len(sizes) == 1 else None
        index = [] if None in labels else [pyo.Set(initialize=list(labels), dimen=dimension)]
        block = components[path[:-2]][path[-2]] if len(path) > 1 else model
        components[path] = kind(*index)
        block.add_component(path[-1], components[path])
    return components
