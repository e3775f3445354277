"""The path of a GPU tensor, taken on the CPU for its values and on `meta` for where they stay."""

import sys
import types

import pytest
from marks import slow_except
from rounding import sum_tolerance

import fjlt
from fjlt import array_api
from fjlt.array_api import adapter, backends
from fjlt.engine.request import Request

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support")
assert_close = torch.testing.assert_close

T = fjlt.plan(2048, 50, "block")


def normal(*shape, dtype=torch.float32):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def assert_same_sums(got, wanted, terms=2048):
    """Equal but for the order of the additions, which is that of PyTorch's BLAS."""
    assert_close(got, wanted, rtol=0, atol=sum_tolerance(wanted, terms, wanted.numpy().dtype))


@pytest.mark.parametrize(
    "method", slow_except(fjlt.methods(), "block", "rotation", "srft", "sparse", "gaussian")
)
def test_values_and_gradients_are_the_native_ones(monkeypatch, method):
    monkeypatch.setattr(backends, "HOST_TILE", 8192)
    transform, x, y = fjlt.plan(2501, 5, method), normal(2501, 5, dtype=torch.float64), normal(5, 5).double()
    with torch.inference_mode():  # tables that are first made here must serve later calls too
        assert_close(array_api.adjoint(transform, y, 0), transform.adjoint(y, 0))
    result = array_api.apply(transform, x.requires_grad_(), 0)
    assert_close(result, transform.apply(x, 0))
    assert_close(torch.autograd.grad(result.mul_(2), x, y)[0], transform.adjoint(2 * y, 0))


@pytest.mark.parametrize("method", fjlt.methods())
def test_no_value_leaves_the_device(method):
    """A meta tensor has no values, so the executor would fail if it read one, or mixed in a host table."""
    transform, x = fjlt.plan(1100, 5, method), torch.empty(3, 1100, device="meta", dtype=torch.float16)
    y = adapter.run(transform, x, Request())
    back = adapter.run(transform, y, Request(transposed=True))
    assert (y.is_meta, y.shape, y.dtype, back.is_meta, back.shape) == (
        True,
        (3, 5),
        torch.float32,
        True,
        x.shape,
    )


def test_every_call_keeps_a_tensor_on_its_device_with_gradients():
    x = torch.empty(3, 2048, device="meta", dtype=torch.bfloat16, requires_grad=True)
    for result, shape in [
        (T.apply(x), (3, 50)),
        (T.apply_piece(x[:, :7], 100), (3, 50)),
        (T.adjoint(x[:, :50]), (3, 2048)),
        (fjlt.project(x, 9), (3, 9)),
        (T @ x.T, (50, 3)),
        (x @ T.T, (3, 50)),
        (fjlt.fwht(x), (3, 2048)),
    ]:
        (gradient,) = torch.autograd.grad(result.sum(), x)
        assert (result.is_meta, result.shape, result.dtype) == (True, shape, torch.float32)
        assert (gradient.is_meta, gradient.shape, gradient.dtype) == (True, x.shape, x.dtype)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "bool", "int16", "int64", "complex64"])
def test_types_and_views(dtype):
    x = normal(2048, 4, dtype=torch.complex64) if dtype == "complex64" else normal(2048, 4) * 3
    x = x.to(getattr(torch, dtype)).T.conj()
    assert_same_sums(array_api.apply(T, x), T.apply(x))
    assert_same_sums(array_api.fwht(x), fjlt.fwht(x))


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_sparse_tensors_are_made_dense_a_tile_at_a_time(monkeypatch, layout):
    monkeypatch.setattr(backends, "HOST_TILE", 2048)
    x = normal(6, 2048) * (normal(6, 2048) > 2)
    assert_same_sums(array_api.apply(T, getattr(x, f"to_sparse_{layout}")()), T.apply(x))


def test_products_keep_full_precision_whatever_the_program_chose():
    x, before = normal(4, 2048), torch.get_float32_matmul_precision()
    with torch.autocast("cpu", torch.bfloat16):
        assert (x @ x.T).dtype == torch.bfloat16
        assert_same_sums(array_api.apply(T, x), T.apply(x))
    assert backends.backend_for(x).dtype == torch.float32
    torch.set_float32_matmul_precision("medium")
    try:
        assert backends.backend_for(x).dtype == torch.float64
        assert_close(array_api.apply(T, x), T.apply(x.double()).float(), atol=0, rtol=2e-7)
        assert_same_sums(array_api.fwht(x.cfloat()), fjlt.fwht(x.cfloat()))
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision(before)


def test_no_sum_is_long_on_apples_gpus(monkeypatch):
    class InnerSizes(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            if "matmul" in function.__name__:
                sizes.append(arguments[0].shape[-1])
            return function(*arguments, **keywords or {})

    assert backends.LONGEST_SUM_ON_MPS < 32767
    monkeypatch.setattr(backends, "LONGEST_SUM_ON_MPS", 40)
    transform, x = fjlt.plan(300, 90, "gaussian"), normal(3, 300)
    for kind, longest in [("cpu", 300), ("mps", 40)]:
        monkeypatch.setattr(backends._PyTorch, "kind", kind)
        sizes = []
        with InnerSizes():
            y = adapter.run(transform, x, Request())
            back = adapter.run(transform, y, Request(transposed=True))
        assert max(sizes) == longest
        assert_same_sums(y, transform.apply(x), 300)
        assert_same_sums(back, transform.adjoint(y), 90)


def test_a_tpu_is_refused_until_its_products_have_full_precision(monkeypatch):
    monkeypatch.setattr(backends._PyTorch, "kind", "xla")
    x, switches = normal(3, 2048), types.SimpleNamespace()
    monkeypatch.setitem(sys.modules, "torch_xla.backends", switches)
    for setting in (None, "default", "high"):
        if setting:
            switches.get_mat_mul_precision = setting.lower
        with pytest.raises(RuntimeError, match=r"TPUs.*set_mat_mul_precision\('highest'\)"):
            array_api.apply(T, x)
    switches.get_mat_mul_precision = lambda: "highest"
    assert_same_sums(array_api.apply(T, x), T.apply(x))
