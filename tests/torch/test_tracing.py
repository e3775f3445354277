"""Whatever traces, batches or compiles a map sees an operator, and never its result as a constant."""

import io
import types

import pytest

import fjlt
from fjlt import array_api

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit", "ignore:Converting a tensor", "ignore:Attempted to insert a get_attr"
)

T, R = fjlt.plan(32, 8, "srht"), fjlt.rotation(32)


def everything(x):
    """Each way into the operators, in one linear function of rows of 32."""
    y = T.apply(fjlt.fwht(x, order="sequency")) + T.apply_piece(x[..., :5], 20) + array_api.apply(T, x)
    z = T.adjoint(y + fjlt.project(x, 8, seed=5)) + array_api.fwht(x)
    return R.apply(z) + fjlt.torch.hadamard_transform(x, 0.5)


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


MATRIX = everything(torch.eye(32, dtype=torch.float64)).T
X, V = normal(3, 32), normal(3, 32, seed=1)
assert_close = torch.testing.assert_close


class Model(torch.nn.Module):
    def forward(self, x):
        return everything(x)


def test_linearize():
    _, derivative = torch.func.linearize(lambda x: fjlt.fwht(T.apply(x.sin())), X)
    for tangent in (V, 2 * X):
        assert_close(derivative(tangent), fjlt.fwht(T.apply(X.cos() * tangent)))


@pytest.mark.parametrize("how", [{}, {"pre_dispatch": True}, {"tracing_mode": "symbolic"}], ids=str)
def test_make_fx(how):
    from torch.fx.experimental.proxy_tensor import make_fx

    def function(x):
        return T.apply(fjlt.fwht(x, out=torch.empty_like(x)), out=x.new_empty(3, 8))

    assert_close(make_fx(function, **how)(X)(V), T.apply(fjlt.fwht(V)))


def test_jit_trace_and_functionalize():
    assert_close(torch.jit.trace(lambda x: fjlt.fwht(T.apply(x)), X)(V), fjlt.fwht(T.apply(V)))
    assert_close(torch.func.functionalize(everything)(V), V @ MATRIX.T)


@pytest.mark.parametrize("strategy", ["reverse-mode", "forward-mode"])
def test_vectorised_jacobian(strategy):
    assert_close(
        torch.autograd.functional.jacobian(everything, X[0], vectorize=True, strategy=strategy), MATRIX
    )


def test_second_derivatives_by_every_nesting():
    def loss(x):
        return everything(x).square().sum() / 2

    forward, reverse = torch.func.jacfwd, torch.func.jacrev
    for outer, inner in [(forward, forward), (forward, reverse), (reverse, forward), (reverse, reverse)]:
        assert_close(outer(inner(loss))(X[0]), MATRIX.T @ MATRIX)
    assert_close(torch.autograd.functional.hessian(loss, X[0], vectorize=True), MATRIX.T @ MATRIX)


def test_no_grad_holds_inside_a_transform():
    def loss(x):
        with torch.no_grad():
            constant = T.apply(x)
        return (constant * T.apply(x)).sum()

    assert_close(torch.func.grad(loss)(X), T.adjoint(T.apply(X)))


@pytest.mark.parametrize("strict", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_exported_program_is_saved_batched_and_differentiated(strict):
    program = torch.export.export(
        Model(), (X,), dynamic_shapes=[{0: torch.export.Dim("rows")}], strict=strict
    )
    file = io.BytesIO()
    torch.export.save(program, file)
    file.seek(0)
    loaded, x = torch.export.load(file).module(), normal(5, 32, seed=2)
    assert_close(loaded(x), x @ MATRIX.T)
    assert_close(torch.func.jvp(loaded, (X,), (V,))[1], V @ MATRIX.T)
    assert_close(torch.func.vjp(loaded, X)[1](V)[0], V @ MATRIX)


@pytest.mark.parametrize("dynamic", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_compile_makes_one_graph(dynamic):
    compiled = torch.compile(lambda x: everything(x), backend="aot_eager", fullgraph=True, dynamic=dynamic)
    x = X.clone().requires_grad_()
    assert_close(y := compiled(x), X @ MATRIX.T)
    assert_close(torch.autograd.grad(y, x, V)[0], V @ MATRIX)


@pytest.mark.slow
def test_inductor():
    compiled = torch.compile(lambda x: fjlt.fwht(array_api.apply(T, R.apply(x.T, 0), 0), 0), fullgraph=True)
    x, matrix = X.clone().requires_grad_(), torch.from_numpy(fjlt.fwht((T @ R).to_dense(), 0))
    assert_close(y := compiled(x), matrix @ X.T)
    assert_close(torch.autograd.grad(y, x, V[:, :8].T)[0], V[:, :8] @ matrix)


def test_compile_tells_maps_apart_and_writes_out():
    def function(transform, x):
        return transform.apply(fjlt.fwht(x, out=x))

    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    for seed in (0, 1):
        transform, x = fjlt.plan(32, 8, seed=seed), X.clone()
        assert_close(compiled(transform, x), transform.apply(fjlt.fwht(X)))
        assert_close(x, fjlt.fwht(X))
    with pytest.raises(ValueError, match="NaN"):
        compiled(transform, X * torch.nan)


@pytest.mark.slow
def test_layers_that_are_compiled_alone_need_a_graph_each():
    class Layer(torch.nn.Module):
        def __init__(self, seed):
            super().__init__()
            self.rotation = fjlt.rotation(32, seed)

        def forward(self, x):
            return self.rotation.apply(x)

    layers = [Layer(seed) for seed in range(12)]
    with torch._dynamo.config.patch(cache_size_limit=len(layers)):  # as docs/devices.md advises
        for layer in layers:
            assert_close(torch.compile(layer, backend="eager", fullgraph=True)(X), layer(X))


@pytest.fixture
def cuda_before_the_tag(monkeypatch):
    """To the operators, PyTorch has no tag against CUDA graphs, and every traced tensor is on a GPU."""
    old = types.SimpleNamespace(**vars(torch) | {"Tag": object, "__version__": "2.5.1"})
    monkeypatch.setattr(fjlt.torch.linear, "torch", old)
    refuse = fjlt.torch.linear._refuse_cuda_graphs
    monkeypatch.setattr(
        fjlt.torch.linear, "_refuse_cuda_graphs", lambda x: refuse(types.SimpleNamespace(is_cuda=True))
    )


def test_cuda_graphs_are_refused_where_no_tag_keeps_the_operators_out(cuda_before_the_tag):
    from torch._inductor import config

    x = X.to("meta")
    for function in (T.apply, fjlt.fwht):
        with config.patch({"triton.cudagraphs": True}), pytest.raises(RuntimeError, match="reduce-overhead"):
            function(x)
        assert function(x).is_meta


@pytest.mark.slow
def test_the_refusal_comes_while_compiling_and_its_remedy_works(cuda_before_the_tag):
    with pytest.raises(RuntimeError, match=r"PyTorch 2\.5\.1 .*mode='default'"):
        torch.compile(lambda x: T.apply(x), mode="reduce-overhead", fullgraph=True)(X)
    assert_close(torch.compile(lambda x: T.apply(x), mode="default", fullgraph=True)(X), T.apply(X))


@pytest.mark.slow
def test_one_graph_serves_every_piece_and_eps_chooses_k_while_compiling():
    piece = torch.compile(lambda x, start: T.apply_piece(x, start), backend="aot_eager", fullgraph=True)
    for start in range(2, 22):  # more than the compiler would make graphs for
        x = normal(3, 32 - start).requires_grad_()
        assert_close(y := piece(x, start), T.apply_piece(x, start))
        assert_close(torch.autograd.grad(y, x, V[:, :8])[0], T.adjoint(V[:, :8])[:, start:])
    project = torch.compile(lambda x: fjlt.project(x, eps=0.5), backend="eager", fullgraph=True)
    for x in (normal(5, 1000), normal(9, 2000)):
        assert_close(project(x), fjlt.project(x, eps=0.5))


@pytest.mark.slow
def test_compile_keeps_the_order_of_a_product():
    def function(x):
        return R @ x + 2 * (x @ R) + 3 * (R.T @ x) + 4 * (x @ R.T)

    assert_close(torch.compile(function, backend="eager")(MATRIX), function(MATRIX))


@pytest.mark.slow
def test_maps_planned_inside_a_compiled_function():
    def function(x):
        y = fjlt.plan(32, 16, "block", seed=2).apply(fjlt.rotation(32).apply(x))
        return projector.project({"first": y[:, :6], "second": y[:, 6:]}, 1)

    projector = fjlt.torch.GradientProjector(16, 4)
    assert_close(torch.compile(function, backend="eager", fullgraph=True)(X), function(X))
    fresh = torch.compile(lambda x: fjlt.project(x, 8, seed=None), backend="eager")
    assert not torch.allclose(fresh(X), fresh(X))


@pytest.mark.parametrize(
    "checks",
    [
        ("test_schema", "test_autograd_registration", "test_faketensor"),
        pytest.param(("test_aot_dispatch_dynamic",), marks=pytest.mark.slow),
    ],
    ids=["eager", "compiled"],
)
@pytest.mark.parametrize("native", [True, False])
def test_opcheck(native, checks):
    transform, walsh = torch.ops.fjlt.transform, torch.ops.fjlt.walsh
    for operator, x, arguments in [
        (transform, X.T, (0, T.key, False, None, True, None)),
        (transform, X[:, :8].bfloat16(), (-1, T.key, True, None, False, 1)),
        (transform, X[:, :5].cdouble(), (1, T.key, False, 20, True, None)),
        (walsh, X.T, (0, 0.5, "dyadic", None)),
        (walsh, X[:, :1], (1, 0.0, "natural", None)),
    ]:
        torch.library.opcheck(operator, (x.clone().requires_grad_(), *arguments, native), test_utils=checks)


@pytest.mark.slow
@pytest.mark.process
def test_a_new_process_needs_no_compiler_until_it_compiles(python, tmp_path):
    torch.export.save(torch.export.export(Model(), (X,)), tmp_path / "model.pt2")
    torch.save((V, V @ MATRIX.T), tmp_path / "case.pt")
    python("""
        import sys, torch, fjlt
        x, T = torch.ones(3, 1000, requires_grad=True), fjlt.plan(1000, 100)
        (T.apply(x) + fjlt.array_api.apply(T, x)).sum().backward()
        assert "torch._dynamo" not in sys.modules
        x, y = torch.load("case.pt")
        torch.testing.assert_close(torch.export.load("model.pt2").module()(x), y)
    """)
    python("""
        import torch, fjlt
        x, T = torch.ones(3, 1000), fjlt.plan(1000, 100)
        first_call = torch.compile(lambda x: T.apply(x), backend="eager", fullgraph=True)(x)
        assert torch.equal(first_call, T.apply(x))
    """)
