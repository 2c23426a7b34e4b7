"""Chooses the linear algebra for a problem, from its size and its sparsity."""

import dataclasses
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ctoa._algebra import costs, structure
from ctoa._algebra.augmented import AugmentedAlgebra
from ctoa._algebra.base import Algebra
from ctoa._algebra.dense import DenseAlgebra
from ctoa._algebra.fitting import FitAlgebra
from ctoa._algebra.large import LargeAlgebra
from ctoa._algebra.products import NoAlgebra
from ctoa._algebra.repeated import Repeated, elements_of, patterns_of
from ctoa._algebra.secant import DenseSecant, Gradients, SparingHessian
from ctoa._problem.abilities import is_spectral
from ctoa._problem.completion import Piecewise
from ctoa._problem.cones import Cones
from ctoa._problem.size_limits import require_arrays_fit
from ctoa._problem.standard import Problem, Residual
from ctoa._sparsity.dependence import Pattern, gathering
from ctoa._sparsity.detection import Detected

# The most entries that the dense Hessian and Jacobian may have together: n (n + m).
_DENSE_LIMIT = 10**8
# The most operations in one dense factorization, and in one sparse one. Where constraints leave
# conjugate gradients with no good preconditioner, a dense one may take as many as a sparse one.
_DENSE_WORK, _SPARSE_WORK = 4e9, 2e11
_SPARSE_TIME = costs.TIME_PER_WORK * _SPARSE_WORK
# The work of a product, for each entry of its widest array, and the most entries in a dense sweep.
_PRODUCT_WORK, _CHUNK = 30, 2 * 10**7
# The most numbers in a sparse factor, and in a batch of products.
_STORAGE = 2 * 10**8
# A Hessian with this many entries to a row is like that of a diffusion, which suits conjugate
# gradients. It is factored only if that takes no more than this much work for each variable.
_COMPACT_ROW, _CHEAP_WORK = 9, 3000
# Any other must be this many times cheaper to factor than the limit, or iterations are faster.
_FACTOR_HANDICAP = 10
# A pattern is worth following up to this many entries, and this many more for each variable.
_PATTERN_ENTRIES, _PATTERN_ROW = 10**6, 300
# The most products that may be spent on the entries of H and J lies between these, by their size.
_COLOURS = 16, 1000
# A sweep in chunks keeps about this many arrays of the widest size alive.
_CHUNK_COPIES = 8
# Finding a pattern takes time too. It is not looked for unless it could save most of a step's.
_WORTH_LOOKING = 8 * costs.SPARSE_OVERHEAD
# A Hessian is not worth having if it takes this many products, each of which has this many
# operations for each variable, as for a model that is fitted to a batch of data.
_COSTLY_PRODUCTS, _COSTLY_OPERATIONS = 200, 100
# Where gradients outweigh all else, this many secant steps cost less than Newton's few would.
_SECANT_STEPS = 20
# A quadratic program's derivatives are found once for about this many steps.
_QUADRATIC_STEPS = 10
# Release 0.1.0 solved every problem of up to this many variables densely.
_ONCE_DENSE = 200


class Wish(NamedTuple):
    """What the choice rests on, besides the problem.

    Attributes:
        solves_by: That of the solver's control law, or "gradients" if it reads nothing else.
        spread: Whether x is split over devices.
        learns: Whether curvature may be learned from step to step.
        may_switch: Whether `lbfgs` may take the solver's place.
        earlier: The algebra and the curvature of a warm start. A loop's carry has to keep them.
        unrolled: Whether the steps will be differentiated.
    """

    solves_by: str
    spread: bool
    learns: bool = False
    may_switch: bool = False
    earlier: tuple[str, ...] = ()
    unrolled: bool = False


def require_dense_fits(n: int, m: int) -> None:
    if n * (n + m) > _DENSE_LIMIT:
        sizes = f"n = {n:,}" + (f" and m = {m:,}" if m else "")
        raise ValueError(
            "`solver` has a dense metric, which takes n variables and m constraints up to "
            f"n (n + m) = {_DENSE_LIMIT:,}; here {sizes}. ctoa.methods.interior_point() fits, as "
            "it chooses its own linear algebra, and with bounds alone so does ctoa.methods.lbfgs()."
        )


def choose_algebra(problem: Problem, wish: Wish, x: Any, constants: int = 0) -> Algebra:
    """The values of the first `constants` of the problem's arrays may shape its patterns."""
    n, m, wanted = problem.size, problem.constraint_count, wish.solves_by
    if wanted in ("none", "gradients"):
        return Gradients() if wanted == "gradients" else NoAlgebra()
    if wanted == "fit":
        rows = choose_algebra(Residual.of(problem), Wish("auto", wish.spread), x, constants)
        return FitAlgebra(rows)

    lacking = problem.evaluate.lacking if isinstance(problem.evaluate, Piecewise) else []
    can_be_dense = wanted in ("auto", "dense") and n * n * (n / 3 + 2 * m) <= _DENSE_WORK
    if any(lacking) and wish.may_switch and not m:
        return Gradients()
    if any(lacking) and wish.learns and can_be_dense:
        return DenseSecant(reuses=not any(lacking[1:]))
    program = problem.traced(x)
    require_arrays_fit(program, n)
    work = costs.operations(program)
    algebra = _with_hessian(problem, wish, x, constants, work)
    if any(lacking):
        return dataclasses.replace(algebra, curvature="differences")  # type: ignore[type-var]
    if not (wish.learns and algebra == DenseAlgebra()) or problem.is_quadratic:
        return algebra
    if not m and costs.is_mostly_functions(n, work):
        return SparingHessian(reuses=True, interval=_SECANT_STEPS)
    return SparingHessian(reuses=False) if is_spectral(program) else algebra


def _with_hessian(problem: Problem, wish: Wish, x: Any, constants: int, work: float) -> Algebra:
    n, m, wanted, spread = problem.size, problem.constraint_count, wish.solves_by, wish.spread
    if problem.is_quadratic:
        work /= _QUADRATIC_STEPS
    dense_time = costs.dense_step(n, m, work)
    stays_dense = "dense" in wish.earlier and n <= _ONCE_DENSE
    # With no reverse mode, even a gradient takes n products.
    is_settled = dense_time <= _WORTH_LOOKING or stays_dense or problem.mode == "forward"
    if wanted == "dense" or (wanted == "auto" and is_settled and "structured" not in wish.earlier):
        require_dense_fits(n, m)
        return DenseAlgebra()

    budget = min(_STORAGE // 4, _PATTERN_ENTRIES + _PATTERN_ROW * n)
    elements = None if spread or wish.unrolled else elements_of(problem, x, constants)
    (hessian, jacobian), widest, decisive = (
        patterns_of(elements, n, m)
        if elements
        else structure.patterns(problem, x, budget, constants)
    )
    jacobian = _shared_in_cones(jacobian, problem.cones)
    detected = Detected([hessian, jacobian], widest, decisive)
    most_rows = int(np.clip(_STORAGE // (4 * widest), *_COLOURS))
    compression = structure.compress(hessian, jacobian, (m, n), most_rows)
    compression = compression._replace(decisive=decisive)
    products = n if compression.hessian is None else compression.colours.max() + 1
    entries_time = costs.by_products(products + compression.wide.size, work)

    def structured(most_work: float) -> LargeAlgebra | None:
        assembly = compression.hessian and structure.assemble(compression, most_work, _STORAGE)
        if not assembly:
            return None
        repeated = Repeated.of(elements, compression) if elements else None
        is_quicker = repeated is not None and repeated.time < entries_time
        return LargeAlgebra(
            "structured", compression, assembly, repeated=repeated if is_quicker else None
        )

    if problem.is_quadratic and wanted != "matrix_free" and not (spread or wish.unrolled):
        must_be_sparse = wanted == "structured" or "structured" in wish.earlier
        most_time = min(_SPARSE_TIME, np.inf if must_be_sparse else dense_time)
        augmented = AugmentedAlgebra.of(detected, most_rows, most_time)
        if augmented and (time := augmented.time(work)) < most_time:
            # Wide rows would need conjugate gradients, which a stiff penalty slows.
            rival = None if compression.wide.size else structured(time / costs.TIME_PER_WORK)
            if rival is None or rival.time(entries_time) > augmented.factor.time:
                return augmented
            return rival
    if wanted == "structured":
        return structured(_SPARSE_WORK) or _refuse(compression)
    if spread and not compression.has_narrow_rows:
        # Products and sums keep x where it is. Indexing would gather it.
        return LargeAlgebra("matrix_free", compression._replace(hessian=None))
    if wanted == "matrix_free":
        return _matrix_free(compression)

    is_costly = products > _COSTLY_PRODUCTS and work >= _COSTLY_OPERATIONS * n
    is_free = wish.may_switch and "hessian" not in wish.earlier and not (m or problem.is_quadratic)
    if is_costly and is_free:
        return Gradients()

    fits = (n + m) * n <= _DENSE_LIMIT
    dense_work = n * (n * (n / 3 + 2 * m) + _PRODUCT_WORK * widest) if fits else np.inf
    dense = DenseAlgebra(
        None if widest * n <= _CHUNK else max(1, _CHUNK // (_CHUNK_COPIES * widest))
    )
    if dense_work <= _DENSE_WORK:
        sparse = structured(dense_work / 2)
        if sparse is None or "structured" in wish.earlier:
            return sparse or dense
        return sparse if sparse.time(entries_time) < dense_time else dense
    most_work = min(_SPARSE_WORK, dense_work / 2)
    if compression.hessian is not None and not compression.has_narrow_rows:
        is_compact = compression.hessian.rows.size <= _COMPACT_ROW * n
        most_work = _CHEAP_WORK * n if is_compact else most_work / _FACTOR_HANDICAP
    found = structured(most_work) or _matrix_free(compression)
    is_blind = compression.jacobian is None or (compression.has_narrow_rows and not found.assembly)
    return dense if is_blind and dense_work <= _SPARSE_WORK else found


def _shared_in_cones(jacobian: Pattern | None, cones: Cones) -> Pattern | None:
    """A change of basis mixes the rows of a cone, so each gets the entries of all."""
    if jacobian is None or not cones:
        return jacobian
    labels = np.arange(jacobian.shape[0])
    for table in cones.tables:
        labels[table] = table[:, :1]
    merged = gathering(labels, labels.size) @ jacobian
    return merged[labels] if np.diff(merged.indptr)[labels].sum() <= _STORAGE // 4 else None


def _matrix_free(compression: structure.Compression) -> LargeAlgebra:
    """With the best preconditioner that the structure allows."""
    if compression.has_narrow_rows:
        constraints_alone = compression._replace(hessian=None)
        if assembly := structure.assemble(constraints_alone, _SPARSE_WORK, _STORAGE):
            return LargeAlgebra("matrix_free", constraints_alone, assembly)
    elif compression.hessian is not None:
        return LargeAlgebra(
            "matrix_free", compression, None, structure.coarsen(compression.hessian)
        )
    return LargeAlgebra("matrix_free", compression)


def _refuse(compression: structure.Compression) -> NoReturn:
    reason = "its sparse factor would be too large"
    if compression.hessian is None or compression.jacobian is None:
        matrix = "Hessian" if compression.hessian is None else "Jacobian"
        reason = (
            f"no sparsity was found in its {matrix}. Indices and masks count only if they are "
            "constants in a closure, and not in `args`"
        )
    raise ValueError(f'`algebra` is "structured", but {reason}. Use "auto" or "matrix_free".')
