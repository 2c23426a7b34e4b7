"""Chooses a stand-in for each thing in a statement that can be lifted."""

import math
from typing import NamedTuple

from ctoa._graph.flat import Flat
from ctoa._graph.graph import Value
from ctoa._graph.jaxprs import holds
from ctoa._kinks.conic import Ends, Extreme, Norm, Nuclear
from ctoa._kinks.determinants import Definite
from ctoa._kinks.finding import SIDES, Effect, Kink, find_kinks, is_determinant
from ctoa._kinks.forms import Envelope, Form, RoundedNorm
from ctoa._kinks.norms import length_of
from ctoa._kinks.ranks import SORTING, ranked_values
from ctoa._kinks.spectra import spectrum_in
from ctoa._kinks.sums import LargestSum, RunningSum, running_sums
from ctoa._problem.limits import Limits
from ctoa._problem.size_limits import require_lifting_fits
from ctoa._problem.statement import Statement

# A cone couples all of its rows. Up to this many, that spoils no sparse factor. A longer norm is a
# cone only if its rows add no more than this much work to a dense one.
_SMALL_CONE, _DENSE_CONE_WORK = 16, 1e8


class Choice(NamedTuple):
    """The `forms`, the `kinks` whose entries are checked, and the `limits` that are kept."""

    flat: Flat
    kinks: list[Kink]
    forms: list[Form]
    limits: list[Limits]


def choose_forms(statement: Statement, with_cones: bool) -> Choice | None:
    closed, limits = statement.functions.closed, list(statement.limits)
    if closed.effects or not holds(closed, {*SIDES, *SORTING, "cumsum", "sqrt", "pow"}):
        return None
    flat = Flat(closed, len(statement.layout.shapes), 1 + len(limits), keeps_hypot=True)
    ranked, forms = ranked_values(flat), dict[Value, Form]()
    if not with_cones:
        ranked = {v: r for v, r in ranked.items() if r.sorting.node.name in ("sort", "top_k")}
    effects = [Effect(1), *map(_effect, limits)]
    for index, result in enumerate(flat.outputs[1:] if ranked else ()):
        if spectrum := spectrum_in(flat, ranked, result, limits[index]):
            node = flat.makers[spectrum.value]
            kink = Kink(node, 0, Effect(0), result=node.outputs.index(spectrum.value))
            forms[kink.value] = Ends(kink, spectrum)
            limits[index], effects[1 + index] = spectrum.limits, None
    kinks, size = find_kinks(flat, effects, ranked), sum(statement.layout.sizes)
    for kink in kinks:
        forms[kink.value] = _form_of(kink, flat, forms, size if with_cones else None)
    if with_cones:
        forms.update((kink.value, RunningSum(kink)) for kink in running_sums(flat))
    kinks = [kink for kink in kinks if not is_determinant(kink.node)]
    require_lifting_fits(sum(math.prod(shape) for form in forms.values() for shape in form.shapes))
    # The rows of cones come last, and those of one kind together.
    ordered = sorted(forms.values(), key=lambda form: repr(form.kind or ""))
    return Choice(flat, kinks, ordered, limits) if forms else None


def _form_of(kink: Kink, flat: Flat, earlier: dict[Value, Form], size: int | None) -> Form:
    """`size` is the number of variables, or None if the solver takes no cones."""
    if is_determinant(kink.node):
        return Definite(kink)
    if kink.is_norm:
        length = length_of(flat, kink.node)
        work = length * kink.value.aval.size * (size or 0) ** 2
        is_cone = size is not None and (length <= _SMALL_CONE or work <= _DENSE_CONE_WORK)
        return (Norm if is_cone else RoundedNorm)(kink, flat)
    if (selection := kink.selection) is None:
        return Envelope(kink, flat, earlier)
    if selection.sorting.node.name in ("sort", "top_k"):
        return LargestSum(kink, selection)
    is_sum = selection.taken > 1 or (selection.is_summed and selection.lists.shape[-1] > 1)
    return (Nuclear if is_sum else Extreme)(kink, selection)


def _effect(limits: Limits) -> Effect | None:
    """That of a constraint, by the kinds of limit that it has."""
    side = limits.any_upper - limits.any_lower
    if not (limits.any_lower or limits.any_upper):
        return None
    return Effect(side, sure=side != 0 and not limits.any_equal)
