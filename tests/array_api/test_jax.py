import numpy as np
import pytest
from marks import slow_except

import fjlt
from fjlt import array_api
from fjlt.array_api import tables

jax = pytest.importorskip("jax")
jnp = jax.numpy

T = fjlt.plan(2048, 50, "block")
# Each function takes JAX some tenths of a second to compile, so the quick tests take one method.
METHODS = slow_except(fjlt.methods(), "block")


def assert_same(result, expected):
    assert isinstance(result, jax.Array)
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    tolerance = 50 * np.finfo(expected.dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_jit_grad_and_vmap(rng, method):
    transform = fjlt.plan(1100, 12, method)
    X, Y = rng.standard_normal((3, 1100), "f"), rng.standard_normal((3, 12), "f")

    def everything(x, y):
        gradient = jax.grad(lambda x: array_api.apply(transform, x) @ y)(x)
        return x @ transform.T, gradient, array_api.adjoint(transform, y)

    with jax.checking_leaks():
        results = jax.jit(jax.vmap(everything))(X, Y)
    for result, expected in zip(results, [transform.apply(X), *[transform.adjoint(Y)] * 2], strict=True):
        assert_same(result, expected)


def test_a_concrete_array_stays_in_jax_only_when_asked(rng):
    x, small = rng.standard_normal(32, "f"), fjlt.plan(32, 4)
    assert_same(jax.jit(small.apply)(x), small.apply(x))  # the tables of this trace serve the next one
    assert_same(jax.jit(lambda x: small @ x)(x), small.apply(x))
    assert_same(array_api.apply(small, jnp.asarray(x)), small.apply(x))
    assert_same(array_api.fwht(jnp.asarray(x)), fjlt.fwht(x))
    assert type(small.apply(jnp.asarray(x))) is type(fjlt.fwht(jnp.asarray(x))) is np.ndarray


def test_tiles_are_a_loop_and_every_product_asks_for_full_precision(rng, tile, monkeypatch):
    tile(4096)
    monkeypatch.setattr(tables, "MOST_UNPACKED_SIGNS", 0)
    transform, X = fjlt.plan(2048, 50, "block", seed=9), rng.standard_normal((2, 2048, 7), "f")
    assert_same(jax.jit(lambda x: transform.apply(x, 1))(X), transform.apply(X, 1))
    few, many = (str(jax.make_jaxpr(transform.apply)(np.ones((n, 2048), "f"))) for n in (16, 160))
    assert (
        few.count("dot_general")
        == many.count("dot_general")
        == many.count("precision=(Precision.HIGHEST")
        > 0
    )


@pytest.mark.slow
def test_tiles_outside_jit_and_their_gradients(rng, tile):
    tile(4096)
    X, Y = rng.standard_normal((9, 2048), "f"), rng.standard_normal((9, 50), "f")
    assert_same(array_api.apply(T, jnp.asarray(X.T), 0), T.apply(X).T)
    assert_same(array_api.adjoint(T, jnp.asarray(Y)), T.adjoint(Y))
    assert_same(jax.grad(lambda x: jnp.vdot(T.apply(x), Y))(X), T.adjoint(Y))
    assert_same(jax.vmap(T.apply, in_axes=1)(X.T), T.apply(X))


def test_types():
    def result_type(dtype):
        return jax.eval_shape(T.apply, jax.ShapeDtypeStruct((2048,), dtype)).dtype

    assert {result_type(dtype) for dtype in (jnp.bfloat16, "f2", "?", "i4")} == {np.dtype("f")}
    assert result_type("c8") == "c8"
    with pytest.raises(TypeError, match="float8"):
        result_type(jnp.float8_e5m2)
    with jax.enable_x64(True):
        x = np.arange(2048, dtype="i4")
        assert_same(jax.jit(fjlt.fwht)(x), fjlt.fwht(x))


@pytest.mark.slow
@pytest.mark.process
def test_several_devices(python):
    code = """
        import jax, numpy as np, fjlt
        T, X = fjlt.plan(3000, 50), np.random.default_rng(0).standard_normal((4, 3000), "f")
        mesh = jax.sharding.Mesh(jax.devices(), ["rows"])
        for place in [jax.devices()[1], jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))]:
            x = jax.device_put(X, place)
            for Y in [fjlt.array_api.apply(T, x), jax.jit(T.apply)(x)]:
                assert Y.devices() == x.devices()
                np.testing.assert_allclose(Y, T.apply(X), atol=1e-4)
    """
    python(code, JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_force_host_platform_device_count=2")


@pytest.mark.parametrize("method", fjlt.methods())
def test_explicit_sharding_of_the_rows(rng, method):
    """JAX checks the layout of every operation while it traces, so a mesh with no devices will do."""
    mesh = jax.sharding.AbstractMesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    rows, transform = jax.sharding.NamedSharding(mesh, jax.P("rows", None)), fjlt.plan(1100, 12, method)
    x = jax.ShapeDtypeStruct((4, 1100), "f", sharding=rows)
    with jax.sharding.use_abstract_mesh(mesh):
        result = jax.eval_shape(lambda x: transform.adjoint(transform.apply(x)), x)
    assert (result.shape, result.sharding) == (x.shape, rows)


@pytest.mark.slow
@pytest.mark.process
def test_explicit_sharding_on_several_devices(python):
    code = """
        import jax, numpy as np, fjlt
        from jax.sharding import NamedSharding, PartitionSpec as P

        mesh = jax.make_mesh((2, 2), ("a", "b"), (jax.sharding.AxisType.Explicit,) * 2)
        X = np.random.default_rng(0).standard_normal((4, 512), "f")
        rows, both = (jax.device_put(X, NamedSharding(mesh, spec)) for spec in (P("a"), P("a", "b")))

        def check(result, expected):
            assert jax.typeof(result).sharding.spec == P("a", None)
            np.testing.assert_allclose(result, expected, atol=1e-4)

        for method in ("rotation", "srht", "sparse", "block"):
            T = fjlt.plan(512, 20, method)
            check(jax.jit(T.apply)(rows), T.apply(X))
        check(fjlt.array_api.apply(T, both), T.apply(X))
        check(jax.jit(fjlt.fwht)(both), fjlt.fwht(X))
        with jax.set_mesh(mesh):
            check(fjlt.array_api.apply(T, rows), T.apply(X))
            check(jax.jit(jax.vmap(T.apply))(rows), T.apply(X))
            check(jax.jit(jax.grad(lambda x: (T.apply(x) ** 2).sum() / 2))(rows), T.adjoint(T.apply(X)))
        np.testing.assert_allclose(jax.jit(lambda x: T.apply(x))(X), T.apply(X), atol=1e-4)  # with no mesh

        many = jax.ShapeDtypeStruct((10**6, 512), "f", sharding=rows.sharding)
        assert "all-gather" not in jax.jit(T.apply).lower(many).compile().as_text()
    """
    python(code, deadline=400, JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_force_host_platform_device_count=4")
