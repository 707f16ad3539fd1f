"""Which positions of a component's index count periods.

A position does if its set is the set of periods, or is declared within it or built from it. Labels such as dates show
it too. Whole numbers do not, since plants may be numbered like periods, so there the constraints are consulted.
"""

import warnings
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.core.base.set import SetOperator, SetProduct

from pyomo_sdro.conversion.members import Index, Member, Step, as_tuple
from pyomo_sdro.errors import ModelError, SdroWarning, listing

BEFORE = -1  # the period of a label that precedes the first, as an initial condition's does


@dataclass
class _Axis:
    """One position of one set, wherever that set is used."""

    is_time: bool | None  # None while it is unknown
    declared: bool
    anonymous: bool
    labels: dict[Index, None] = field(default_factory=dict)  # in order of appearance
    met: dict[Index, set[int]] = field(default_factory=lambda: defaultdict(set))  # the periods that use each label
    beside_time: bool = False
    variables: list[str] = field(default_factory=list)


class _Label(NamedTuple):
    """A part of a member's index that may name a period."""

    depth: int  # in the member's path
    position: int  # in the key of that step
    value: Index
    axis: _Axis


class TimeIndices:
    """Each list of `uses` is a constraint and then the members in it. Periods are counted from zero."""

    def __init__(self, over: Any, periods: list[Any], members: list[Member], uses: list[list[Member]]) -> None:
        self._over, self._count = over, len(periods)
        self._periods = {as_tuple(period): at for at, period in enumerate(periods)}
        self._width = len(as_tuple(periods[0]))
        self._shared: dict[Hashable, _Axis] = {}
        self._axes: dict[int, dict[int, _Axis]] = {}  # by component and position
        components = {id(step.component): step.component for member in members for step in member.path}
        for key, component in components.items():
            self._axes[key] = self._read(component)
        if not any(axis.is_time for axis in self._shared.values()):
            self._take_equal_labels(components)
        if any(axis.is_time is None for axis in self._shared.values()):
            self._consult(members, uses)

    def periods(self, member: Member) -> list[int]:
        """The period of each of a member's time indices."""
        return [self._period(label, axis) for _, _, label, axis in self._times(member)]

    def is_on_period(self, member: Member) -> bool:
        """Whether each of its time indices is one of the periods, and none lies between or beyond them."""
        return all(label in self._periods for _, _, label, _ in self._times(member))

    def without_period(self, member: Member, period: int) -> list[Step]:
        """The member's path without the last time index that names this period."""
        path = list(member.path)
        for depth, at, label, _ in reversed(self._times(member)):
            if self._periods.get(label) == period:
                component, key = path[depth]
                path[depth] = Step(component, key[:at] + key[at + self._width :])
                break
        return path

    def _times(self, member: Member) -> list[_Label]:
        """Beside a declared time index no other is presumed, which lets the user choose between two."""
        labels = [label for label in self._labels(member) if label.axis.is_time]
        return [label for label in labels if label.axis.declared] or labels

    def _labels(self, member: Member) -> list[_Label]:
        return [
            _Label(depth, at, key[at : at + self._width], axis)
            for depth, (component, key) in enumerate(member.path)
            for at, axis in self._axes[id(component)].items()
            if at + self._width <= len(key)
        ]

    def _period(self, label: Index, axis: _Axis) -> int:
        """A label that is no period goes with the last period before it."""
        if label in self._periods:
            return self._periods[label]
        if all(isinstance(part, str) for part in label) or not _comparable(label, next(iter(self._periods))):
            labels = list(axis.labels)
            earlier = [each for each in labels[: labels.index(label)] if each in self._periods]
        else:
            earlier = [each for each in self._periods if each < label]
        return max((self._periods[each] for each in earlier), default=BEFORE)

    def _read(self, component: Any) -> dict[int, _Axis]:
        if not component.is_indexed() or isinstance(component, pyo.ConstraintList):
            return {}
        keys = [as_tuple(key) for key in component.keys()]  # noqa: SIM118
        declared, sources = self._declared(component.index_set()), _sources(component.index_set())
        axes = {}
        for at in range(max(map(len, keys), default=0) - self._width + 1):
            labels = dict.fromkeys(key[at : at + self._width] for key in keys if at + self._width <= len(key))
            source, offset = sources[at] if at < len(sources) else (component.index_set(), at)
            if at not in declared and self._periods.keys().isdisjoint(labels):
                continue
            numbered = all(isinstance(part, Real) for label in labels for part in label)
            is_time = True if at in declared or not numbered else None
            anonymous = source.parent_block() is None or source.parent_block().component(source.local_name) is None
            key = (id(source) if source.isfinite() else id(component), offset)
            axis = axes[at] = self._shared.setdefault(key, _Axis(is_time, at in declared, anonymous))
            axis.labels |= labels
            if component.ctype is pyo.Var or isinstance(component, pyo.Block):
                axis.variables.append(component.name)
        return axes

    def _declared(self, index: Any) -> set[int]:
        """The positions at which a set is declared to hold periods."""
        if index is self._over:
            return {0}
        if isinstance(index, SetProduct):
            positions, start = set[int](), 0
            for factor in index.subsets(expand_all_set_operators=False):
                positions |= {start + at for at in self._declared(factor)}
                if not isinstance(factor.dimen, int):
                    break
                start += factor.dimen
            return positions
        if isinstance(index, SetOperator):
            return {at for operand in index._sets for at in self._declared(operand)}
        if isinstance(self._over, pyo.Set) and index is self._over.domain and index.parent_block() is not None:
            return {0}
        domain = getattr(index, "domain", None)
        return set() if domain is None or domain is index else self._declared(domain)

    def _take_equal_labels(self, components: dict[int, Any]) -> None:
        """Where nothing is indexed by the set itself, as when it is a range, its labels must tell."""
        for key, axes in self._axes.items():
            equal = [axis for axis in axes.values() if axis.labels.keys() == self._periods.keys()]
            if len(equal) > 1:
                raise ModelError(
                    f"More than one index of {components[key].name} has the labels of the periods. Index it by a "
                    "Pyomo Set of periods, and pass that Set as over=."
                )
            for axis in equal:
                axis.is_time = True

    def _consult(self, members: list[Member], uses: list[list[Member]]) -> None:
        """Each index that is found to count periods tells more about the others."""
        while unknown := [axis for axis in self._shared.values() if axis.is_time is None]:
            self._observe(members, uses)
            for axis in unknown:
                axis.is_time = self._by_use(axis)
            if not any(axis.is_time for axis in unknown):
                for axis in unknown:
                    if axis.is_time is None and not axis.beside_time and self._looks_like_time(axis):
                        axis.is_time = True
            if not any(axis.is_time for axis in unknown):
                break
        doubtful = [axis for axis in unknown if axis.is_time is None and not axis.beside_time]
        if names := [name for axis in doubtful for name in axis.variables]:
            warnings.warn(
                f"The index of {listing(names)} has labels of periods, but nothing shows that it counts them, so it "
                "is taken not to. If it does, declare its Set with within= the set of periods.",
                SdroWarning,
                stacklevel=5,
            )

    def _observe(self, members: list[Member], uses: list[list[Member]]) -> None:
        for member in members:
            if self.periods(member):
                for *_, axis in self._labels(member):
                    axis.beside_time = True
        for constraint, *inside in uses:
            periods = set(self.periods(constraint)) or {period for each in inside for period in self.periods(each)}
            if 0 < len(periods) <= 2:  # one that spans the horizon meets every label, and so says nothing
                for member in [constraint, *inside]:
                    for _, _, label, axis in self._labels(member):
                        axis.met[label] |= periods

    def _by_use(self, axis: _Axis) -> bool | None:
        """Periods are used one after another, and other things at all times."""
        met = [periods for _, periods in sorted(axis.met.items())]
        middles = [min(periods) + max(periods) for periods in met]
        if len(set(middles)) == 1 and len(met[0]) > (1 if len(met) > 1 else 2):
            return False
        moves = middles == sorted(middles) and 2 * len(set(middles)) > len(middles) > 1
        return True if moves and (self._covers(axis) or not axis.beside_time) else None

    def _covers(self, axis: _Axis) -> bool:
        """Whether its labels are the periods, give or take one at each end."""
        return axis.labels.keys() >= set(list(self._periods)[1:-1]) and abs(len(axis.labels) - self._count) <= 2

    def _looks_like_time(self, axis: _Axis) -> bool:
        wider = axis.labels.keys() > self._periods.keys() and min(axis.labels) < min(self._periods)
        return self._covers(axis) and (wider or (axis.anonymous and axis.labels.keys() >= self._periods.keys()))


def _sources(index: Any) -> list[tuple[Any, int]]:
    """For each position of an index, the set that it comes from, and its position there."""
    sources: list[tuple[Any, int]] = []
    for factor in index.subsets(expand_all_set_operators=False):
        if not isinstance(factor.dimen, int):
            break
        sources += [(factor, at) for at in range(factor.dimen)]
    return sources


def _comparable(first: Index, second: Index) -> bool:
    try:
        sorted([first, second])
    except TypeError:
        return False
    return True
