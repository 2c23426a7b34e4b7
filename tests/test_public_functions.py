"""Each primitive that JAX's public functions emit is handled by the analyses, or listed here.

A new one would otherwise make a pattern dense, or hide the stages of a problem, with no sign.
"""

import inspect
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest

from ctoa._elements.expressions import ENTRYWISE
from ctoa._elements.routes import EXTREMA, SUMS
from ctoa._graph.flat import Flat
from ctoa._graph.jaxprs import get_name
from ctoa._graph.primitives import GATHERING, names
from ctoa._sparsity import detection, rules

pytestmark = pytest.mark.slow

MODULES = jnp, jnp.linalg, jnp.fft, jax.nn, jax.lax, jax.scipy.special
VECTOR, MATRIX = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(4,), (4, 4)])
INDICES = np.array([0, 2, 1, 3])
# The first of these that a function accepts is traced.
SIGNATURES = [
    (MATRIX,), (VECTOR,), (VECTOR, VECTOR), (MATRIX, MATRIX), (MATRIX, VECTOR), (VECTOR,) * 3,
    (VECTOR, INDICES), (VECTOR, 2), (2, VECTOR), (VECTOR,) * 4, (INDICES > 0, VECTOR, VECTOR),
]  # fmt: skip
HAVE_SIDE_EFFECTS = names("fromfile load printoptions save savez set_printoptions")

READ_AS_FORMULAS = ENTRYWISE | GATHERING | SUMS | {*EXTREMA, "scatter"}
# A program with one of these is differentiated by colouring. A name with a colon is that of one of
# JAX's functions with a custom derivative.
PASSED_THROUGH = names(
    """
    :betaincinv :cosm1 :dawsn :det :erfcinv :erfcx :expi :expn :fresnel :gamma_real :gammaincinv
    :hyp1f1 :hyp2f1 :i0_impl :i1 :iv :jn :kn :log1mexp :log_ndtr :logaddexp2 :logit :lstsq_solve
    :ndtr :ndtri :ndtri_exp :owens_t_impl :pinv :poch :rel_entr :relu6 :sici :slogdet_lu
    :soft_sign_and_scale :wofz :xlog1py :xlogx :xlogy :yn :zeta approx_top_k argmax argmin atan2pi
    bessel_i0e bessel_i1e bitcast_convert_type cholesky complex cond conj conv_general_dilated
    cumlogsumexp cummax cummin cumprod custom_linear_solve digamma eig eigh erf_inv fft frexp igamma
    igamma_grad_a igammac imag lgamma lu nextafter optimization_barrier polygamma qr real reduce_and
    reduce_or reduce_prod regularized_incomplete_beta rem rng_bit_generator round scaled_dot
    searchsorted shift_right_arithmetic sort svd top_k while xor zeta
    """
)
# A derivative that passes through one of these has a dense pattern.
DENSE = names("fft while")


def list_functions():
    """For each public function of arrays: its name, its jaxpr, and the shapes of its inputs."""
    for module in MODULES:
        for name, fn in inspect.getmembers(module, callable):
            # `lax.reshape` does not check its size while it is traced.
            if (
                name.startswith("_")
                or inspect.isclass(fn)
                or name in HAVE_SIDE_EFFECTS | {"reshape"}
            ):
                continue
            for signature in SIGNATURES:
                shapes = [item for item in signature if isinstance(item, jax.ShapeDtypeStruct)]

                def call(*arrays, fn=fn, signature=signature):
                    supply = iter(arrays)
                    return fn(
                        *(next(supply) if a is VECTOR or a is MATRIX else a for a in signature)
                    )

                try:
                    program = jax.make_jaxpr(call)(*shapes)
                except Exception:  # It takes other arguments.
                    continue
                yield f"{module.__name__}.{name}", program, shapes
                break


@pytest.fixture(scope="module")
def functions():
    with warnings.catch_warnings(action="ignore"), jax.enable_x64(False):
        found = list(list_functions())
    assert len(found) > 450
    return found


def test_each_primitive_is_read_as_a_formula_or_listed(functions):
    unknown = {}
    for function, program, shapes in functions:
        with jax.enable_x64(False):
            flat = Flat(program, len(shapes), len(program.out_avals))
        for node in flat.nodes:
            name = node.name
            if name == "custom_jvp_call":
                name = ":" + node.equation.params["call_jaxpr"].debug_info.func_name.lstrip("_")
            if node.outputs[0] in flat.moving and name not in READ_AS_FORMULAS:
                unknown.setdefault(name, function)
    assert {name: unknown[name] for name in unknown.keys() - PASSED_THROUGH} == {}
    assert unknown.keys() >= PASSED_THROUGH


def test_each_primitive_in_a_derivative_has_a_sparsity_rule_or_is_listed(functions, monkeypatch):
    unknown = {}

    def record_links(use):
        if get_name(use.equation) not in rules._RULES:
            unknown.setdefault(get_name(use.equation), function)
        return rules.links(use)

    monkeypatch.setattr(detection, "links", record_links)
    for function, program, shapes in functions:  # noqa: B007

        def differentiate(v, *arrays, program=program):
            tangents = [v[: a.size].reshape(a.shape) for a in arrays]
            rates = jax.jvp(jax.extend.core.jaxpr_as_fun(program), arrays, tuple(tangents))[1]
            return [rate for rate in rates if rate.dtype != jax.dtypes.float0]

        like = jax.ShapeDtypeStruct((MATRIX.size,), np.float32), *shapes
        with warnings.catch_warnings(action="ignore"), jax.enable_x64(False):
            try:
                derivative = jax.make_jaxpr(differentiate)(*like)
            except Exception:  # JAX has no derivative of it.
                continue
            detection.detect(jax.extend.core.jaxpr_as_fun(derivative), like, 10**4)
    assert {name: unknown[name] for name in unknown.keys() - DENSE} == {}
    assert unknown.keys() >= DENSE
