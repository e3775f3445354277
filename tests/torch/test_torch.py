import re
import tracemalloc

import numpy as np
import pytest
from marks import slow_except
from rounding import sum_tolerance

import fjlt
from fjlt.engine.request import Request

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support", "ignore:.*torch.jit.script")

T = fjlt.plan(300, 20, "block")
SMALL = fjlt.plan(16, 5, "srht")
LINEAR_MAPS = {
    "apply": (SMALL.apply, (2, 16)),
    "axis": (lambda x: SMALL.apply(x, axis=0), (16, 2)),
    "adjoint": (SMALL.adjoint, (2, 5)),
    "piece": (lambda x: T.apply_piece(x, 123), (2, 7)),
    "project": (lambda x: fjlt.project(x, 3), (2, 9)),
    "rotation": (fjlt.rotation(70).apply, (70,)),
    "left product": (lambda x: SMALL @ x, (16, 2)),
    "right product": (lambda x: x @ SMALL.T, (2, 16)),
    "left transpose": (lambda x: SMALL.T @ x, (5, 2)),
    "right transpose": (lambda x: x @ SMALL, (2, 5)),
    "fwht": (fjlt.fwht, (2, 8)),
    "sequency": (lambda x: fjlt.fwht(x, 0, "forward", "sequency"), (8, 2)),
    "dyadic": (lambda x: fjlt.ifwht(x, norm="forward", order="dyadic"), (8,)),
}


def normal(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((name, torch.float64) for name in LINEAR_MAPS),
        *slow_except(
            [(name, torch.complex128) for name in LINEAR_MAPS],
            *((name, torch.complex128) for name in ("apply", "fwht")),
        ),
    ],
    ids=str,
)
def test_values_and_derivatives(name, dtype):
    function, shape = LINEAR_MAPS[name]
    x = normal(*shape, dtype=dtype)
    wanted = function(x.numpy())
    rounding = sum_tolerance(wanted, shape[-1], float) if name == "project" else 0  # it goes through BLAS
    np.testing.assert_allclose(function(x).numpy(), wanted, rtol=0, atol=rounding)
    x.requires_grad_()
    assert torch.autograd.gradcheck(function, x, check_forward_ad=True, fast_mode=dtype.is_complex)
    assert torch.autograd.gradgradcheck(function, x, fast_mode=True)


@pytest.mark.parametrize("method", fjlt.methods())
def test_the_gradient_of_every_method_is_its_matrix(method):
    transform = fjlt.plan(300, 8, method)
    jacobian = torch.func.jacrev(transform.apply)(normal(300))
    np.testing.assert_allclose(jacobian, transform.apply(np.eye(300)).T, atol=1e-12)


@pytest.mark.parametrize(
    ("given", "result"),
    [
        *[(name, "float32") for name in ("bfloat16", "float16", "float32", "bool", "uint8", "int16")],
        *[(name, "float64") for name in ("float64", "int32", "int64")],
        ("complex64", "complex64"),
    ],
)
def test_types(given, result):
    x, result = (10 * normal(4, 512).abs()).to(getattr(torch, given)), getattr(torch, result)
    maps = [fjlt.plan(512, 16, method).apply for method in ("block", "gaussian", "srft")]
    for function in (*maps, fjlt.fwht, lambda x: fjlt.fwht(x, order="sequency")):
        wanted = function(x.to(result))
        assert wanted.dtype == result
        rounding = sum_tolerance(wanted, 512, wanted.numpy().dtype)
        torch.testing.assert_close(function(x), wanted, rtol=0, atol=rounding)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_gradients_of_half_precision_keep_its_type(dtype):
    x = normal(2, 300).to(dtype).requires_grad_()
    T.apply(x).sum().backward()
    torch.testing.assert_close(x.grad, T.adjoint(torch.ones(2, 20)).to(dtype))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.complex64])
def test_neither_side_copies_the_input(dtype):
    x = torch.ones(300, 20_000, dtype=dtype).T.conj()
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        y = T.apply(x, threads=1)
    by_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert y.nbytes <= by_numpy < x.nbytes / 2
    assert max((event.cpu_memory_usage for event in profile.events()), default=0) < y.nbytes


def test_run_takes_a_request_or_its_fields():
    run, x = fjlt.torch.run, normal(300, 2)
    for y in (
        run(T, x, 0, check_finite=True),
        run(T, x, 0, torch.empty(20, 2).double(), 1),
        run(T, x.T).T,
        run(T, x, Request(0)),
        run(T, x, Request(0), False),
        run(T, x, request=Request(0), native=False),
        fjlt.torch.run_on_device(T, x, Request(0)),
    ):
        torch.testing.assert_close(y, T @ x)
    torch.testing.assert_close(run(T, x[5:], 0, first=5), T.apply_piece(x[5:], 5, 0))
    torch.testing.assert_close(run(T, x[:20], 0, transposed=True), T.T @ x[:20])
    with pytest.raises(TypeError, match="not both"):
        run(T, x, 0, request=Request(0))


def test_views():
    z = normal(6, 600, dtype=torch.complex128)[::2, ::2]
    assert z.conj().is_conj() and z.conj().imag.is_neg()
    for view in (z, z.conj(), z.conj().imag, z.real, z[:1].expand(4, -1), z[:0], z.real.bfloat16().T.T):
        plain = view.resolve_conj().resolve_neg().contiguous()
        torch.testing.assert_close(T.apply(view), T.apply(plain))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16, torch.complex64])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr"])
def test_sparse(layout, dtype):
    dense = (normal(6, 300) * (normal(6, 300) > 1)).to(dtype)
    x = dense.to_sparse_bsr((2, 2)) if layout == "bsr" else getattr(dense, f"to_sparse_{layout}")()
    torch.testing.assert_close(T.apply(x), T.apply(dense))


def test_sparse_vector_with_repeated_entries_and_its_gradient():
    x = torch.sparse_coo_tensor([[7, 7, 2]], [1.0, 2.0, 4.0], (300,), check_invariants=True).requires_grad_()
    y = T.apply(x)
    torch.testing.assert_close(y, T.apply(x.to_dense()))
    y.sum().backward()
    torch.testing.assert_close(x.grad.to_dense(), T.adjoint(torch.ones(20)))


def test_out():
    x = normal(3, 256)
    for function in (fjlt.fwht, fjlt.rotation(256).apply):
        expected, out, copy = function(x), torch.empty(256, 3, dtype=x.dtype).T, x.clone()
        assert function(x, out=out) is out and function(copy, out=copy) is copy
        torch.testing.assert_close(out, expected)
        torch.testing.assert_close(copy, expected)
    weights = torch.nn.Parameter(x.clone())
    with torch.no_grad():
        fjlt.fwht(weights, out=weights)
    with torch.inference_mode():
        torch.testing.assert_close(fjlt.fwht(x, out=torch.empty_like(x)), weights)


def test_autograd_notices_a_saved_tensor_that_out_overwrites():
    weights, x = normal(8).requires_grad_(), normal(8)
    loss = (weights * x).sum()
    fjlt.fwht(x, out=x)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()


def test_infinite_gradients_come_through():
    y = normal(20).requires_grad_()
    T.adjoint(y).backward(torch.full((300,), torch.inf, dtype=y.dtype))
    assert not y.grad.isfinite().any()


def test_vmap_over_any_axis():
    x = normal(300, 4, 2)
    batched = torch.vmap(lambda sheet: T.apply(sheet, axis=0), in_dims=1, out_dims=1)
    torch.testing.assert_close(batched(x), T.apply(x, axis=0))


@pytest.mark.slow
def test_inside_a_compiled_function():
    def loss(x):
        return fjlt.fwht(fjlt.plan(512, 16).apply(x.sin())).square().sum()

    x = normal(3, 512).requires_grad_()
    compiled = torch.compile(loss, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(x), x), torch.autograd.grad(loss(x), x))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: T.apply(x.to("meta").T), ValueError, "pass axis=0"),
        (lambda x: fjlt.fwht(x.to("meta")), ValueError, "power of two"),
        (lambda x: T.apply(x.to("meta"), out=torch.empty(3, 21, device="meta")), ValueError, "shape"),
        (lambda x: T.apply(x, out=torch.empty(3, 20).double()), TypeError, "must have dtype"),
        (lambda x: T.apply(x, out=torch.empty(3, 20, device="meta")), ValueError, "device meta"),
        (lambda x: T.apply(x.to(torch.float8_e5m2)), TypeError, r"\.float\(\)"),
        (lambda x: T.apply(x[0, 0]), ValueError, "scalar"),
        (lambda x: T.apply(x.T), ValueError, "pass axis=0"),
        (lambda x: T.apply(x.index_fill(0, torch.tensor(2), torch.nan).bfloat16()), ValueError, "row 2"),
        (lambda x: T.apply(x.to_sparse(1)), ValueError, "to_dense"),
        (lambda x: fjlt.fwht(x.to_sparse()), TypeError, "to_dense"),
        (lambda x: fjlt.fwht(x), ValueError, "power of two"),
        (lambda x: T.apply(x, out=np.empty((3, 20), "f")), TypeError, "must be a tensor"),
        (lambda x: T.apply(x, out=torch.empty(3, 20).bfloat16()), TypeError, "bfloat16"),
        (lambda x: T.apply(x.cfloat(), out=torch.empty(3, 20).cfloat().conj()), ValueError, "conjugate"),
        (lambda x: T.apply(x.requires_grad_(), out=torch.empty(3, 20)), ValueError, "no_grad"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.ones(3, 300))


@pytest.mark.filterwarnings("ignore")
def test_the_conversion_that_a_refusal_names_leads_to_the_result():
    x = torch.ones(3, 256)
    for refused in (
        x.to(torch.float8_e5m2),
        x.to(torch.complex32),
        torch.quantize_per_tensor(x, 0.5, 0, torch.qint8),
        x.to_sparse(1),
        x.to_mkldnn(),
        torch.nested.nested_tensor([x]),
    ):
        for function in (fjlt.fwht, fjlt.rotation(256).apply):
            with pytest.raises((TypeError, ValueError)) as caught:
                function(refused)
            converted = getattr(refused, re.search(r"\.(\w+)\(\)", str(caught.value))[1])()
            result = function(converted[0] if refused.is_nested else converted)
            torch.testing.assert_close(result.real, function(x))
