"""Which kinks of a program can be lifted.

max(u, v) can be replaced by a variable t >= u, v wherever the cost and each constraint can only get
worse as it grows. That is a matter of signs, which are followed back from the results, as in
disciplined convex programming (Grant, Boyd and Ye, 2006). u and v may be any functions.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ctoa._graph.flat import Flat, Node, is_float
from ctoa._graph.graph import Value
from ctoa._graph.jaxprs import get_builtin_name
from ctoa._graph.primitives import GATHERING, names
from ctoa._kinks.norms import is_norm, is_square, weighed
from ctoa._kinks.ranks import Ranked, Selection, selection_by

# The side on which each primitive is convex.
SIDES = {"abs": 1, "max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
# These rise without levelling off. On a plateau, t could come to rest far from its kink.
RISING = frozenset({"exp", "exp2", "exp2m1", "expm1", "log", "log1p", "log2", "log2p1"})
# These only rearrange entries, and so keep their magnitudes.
_STACKING = names("broadcast_in_dim concatenate reshape squeeze stack transpose")


class Effect(NamedTuple):
    """What a value does to the problem. None stands for one that is not monotone.

    Attributes:
        side: 1 if a rise can only make things worse, -1 if a fall can, and 0 if data decides.
        sure: Whether that needs no check at run time.
        squared: Whether it is only ever squared, which leaves no kink at zero.
        floored: Whether something on the way needs it not to be negative.
        in_norm: Whether it is a term of the sum of squares under a lifted norm's root.
        of_magnitude: Whether all this holds for its absolute value, as for an entry of a norm.
    """

    side: int
    sure: bool = True
    squared: bool = False
    floored: bool = False
    in_norm: bool = False
    of_magnitude: bool = False

    def times(self, sign: int) -> Effect:
        return self._replace(side=self.side * sign, sure=self.sure and sign != 0)


def _both(a: Effect | None, b: Effect | None) -> Effect | None:
    if a is None or b is None or a.side * b.side < 0:
        return None
    if a.in_norm or b.in_norm or a.of_magnitude or b.of_magnitude:
        return a if a == b else None
    side = a.side if a.side == b.side else 0
    return Effect(side, a.sure and b.sure, a.squared and b.squared, a.floored or b.floored)


class Kink(NamedTuple):
    """One that can be lifted.

    Attributes:
        side: 1 if its variable lies above it, and -1 if below.
        is_norm: Whether it is a Euclidean norm.
        clipped: For `clip` that is lifted at its inner limit, the operation that applies that one.
        selection: What it takes from sorted numbers, if it does.
        result: Which of the node's it is.
    """

    node: Node
    side: int
    effect: Effect
    is_norm: bool = False
    clipped: Node | None = None
    selection: Selection | None = None
    result: int = 0

    @property
    def value(self) -> Value:
        return self.node.outputs[self.result]


def find_kinks(
    flat: Flat, effects: Sequence[Effect | None], ranked: dict[Value, Ranked]
) -> list[Kink]:
    """In the program's order. `effects` are those of its results."""
    kinks, left = _search(flat, effects, ranked, set())
    if spared := _find_cancelling(flat, kinks, left):
        kinks, _ = _search(flat, effects, ranked, spared)
    return kinks[::-1]


def _find_cancelling(flat: Flat, kinks: list[Kink], left: list[Node]) -> set[Value]:
    """The kinks that may be half of a smooth function, with one of the same operand that is `left`.

    The two cancel in a stable softplus. In a Huber loss one selects the other, or one cancels
    itself, as it is used twice.
    """
    selected, sloped = set[Value](), set[Value]()
    for node in reversed(flat.nodes):
        is_choice = node.name == "select_n" and node.inputs[0] in flat.moving
        if is_choice or not selected.isdisjoint(node.outputs):
            selected.update(node.inputs)
        if any(map(is_float, node.outputs)):
            sloped.update(node.inputs)

    def get_operands(nodes: Iterable[Node]) -> set[Value]:
        return {value for node in nodes for value in node.inputs if value in flat.moving}

    shared = get_operands(left)
    opposed = get_operands(
        n for n in left if n.outputs[0] in sloped and flat.uses[n.outputs[0]] == 1
    )
    return {
        kink.value
        for kink in kinks
        if not (shared if kink.value in selected else opposed).isdisjoint(kink.node.inputs)
    }


def _search(
    flat: Flat, effects: Sequence[Effect | None], ranked: dict[Value, Ranked], spared: set[Value]
) -> tuple[list[Kink], list[Node]]:
    """The kinks that can be lifted, and the others that act entry by entry."""
    known: dict[Value, Effect | None] = {}

    def add(value: Value, effect: Effect | None) -> None:
        if effect and effect.of_magnitude and flat.sign(value) > 0:
            effect = effect._replace(floored=True, of_magnitude=False)
        known[value] = _both(known[value], effect) if value in known else effect

    for value, effect in zip(flat.outputs, effects, strict=True):
        add(value, effect)
    kinks, left = [], []
    for node in reversed(flat.nodes):
        felt = [known[value] for value in node.outputs if value in known]
        if not felt or node.outputs[0] not in flat.moving:
            continue
        effect = felt[0]
        for other in felt[1:]:
            effect = _both(effect, other)
        plain = all(
            is_float(v) and v.aval.size
            for v in (*node.outputs, *flat.moving.intersection(node.inputs))
        )
        is_opaque = effect and effect.of_magnitude and node.name not in _STACKING
        effect = effect if plain and not is_opaque else None
        if is_determinant(node) and node.outputs[0] not in known and effect and effect.side <= 0:
            kinks.append(Kink(node, -1, effect, result=1))
        selection = selection_by(node, ranked) if effect and ranked else None
        if effect and selection and effect.side * selection.side >= 0:
            kinks.append(Kink(node, selection.side, effect, selection=selection))
            rises = selection.sorting.node.name in ("sort", "top_k")
            add(selection.sorting.operand, Effect(selection.side, effect.sure) if rises else None)
            continue
        kink = _as_kink(flat, node, effect) if spared.isdisjoint(node.outputs) else None
        if kink is not None:
            kinks.append(kink)
        elif node.name in ("abs", "max", "min") and not (effect and effect.squared):
            left.append(node)
        for place, value in enumerate(node.inputs):
            if value in flat.moving:
                add(value, effect and _through(flat, node, place, effect, kink))
    return kinks, left


def is_determinant(node: Node) -> bool:
    """Whether it is JAX's `slogdet`."""
    return get_builtin_name(node.equation).startswith("_slogdet")


def _as_kink(flat: Flat, node: Node, effect: Effect | None) -> Kink | None:
    if effect is None:
        return None
    if is_norm(flat, node):
        return Kink(node, 1, effect, True) if effect.side >= 0 and not effect.squared else None
    if node.name not in SIDES or (node.name == "abs" and flat.sign(node.inputs[0])):
        return None
    side, fixed = SIDES[node.name], [v for v in node.inputs if v not in flat.moving]
    at_zero = node.name == "abs" or any(np.all(v.constant == 0) for v in fixed)
    inner = flat.makers.get(next(v for v in node.inputs if v in flat.moving))
    # `max(0, max(abs(u)))`, which is how the ∞-norm is traced, keeps its kinks when it is squared.
    if effect.squared and at_zero and not (inner and inner.name == "reduce_max"):
        return None
    is_clip = (
        bool(fixed)
        and inner is not None
        and inner.name == {"min": "max", "max": "min"}.get(node.name)
    )
    if (
        is_clip
        and inner
        and not flat.moving.issuperset(inner.inputs)
        and (effect.side or 1) == -side
    ):
        return Kink(node, -side, effect, clipped=inner)
    return Kink(node, side, effect) if effect.side * side >= 0 else None


def _through(
    flat: Flat, node: Node, place: int, effect: Effect, kink: Kink | None
) -> Effect | None:
    """The effect of an operand, from that of the result."""
    name, is_positive = node.name, flat.sign(node.inputs[place]) > 0
    if kink is not None:
        if kink.clipped:
            return None
        if name in ("abs", "hypot"):
            return Effect(1, effect.sure, of_magnitude=True)
        if kink.is_norm:
            return Effect(1, effect.sure, in_norm=True)
        return Effect(kink.side, effect.sure, False, effect.floored)
    if effect.in_norm and is_square(node):
        return Effect(1, effect.sure, of_magnitude=True)
    if name == "abs" and is_positive:
        return effect._replace(floored=True)
    if name in GATHERING:
        is_shaping = name in ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze")
        return effect._replace(squared=effect.squared and is_shaping)
    if name in ("neg", "sub"):
        return effect._replace(squared=False).times(-1 if name == "neg" or place else 1)
    if name in RISING:
        return effect._replace(squared=False, floored=effect.floored or name.startswith("log"))
    if node.power is not None:
        return (
            effect._replace(squared=node.power > 1, floored=True)
            if is_positive and node.power > 0
            else None
        )
    if weighed(flat, node) is None:
        return None
    weights = node.inputs[1 - place]
    # A matrix of unknown signs is a layer of a network, and no list of weights.
    if name == "dot_general" and weights.aval.ndim > 1 and not flat.sign(weights):
        return None
    return effect._replace(squared=effect.squared and name != "dot_general").times(
        flat.sign(weights)
    )
