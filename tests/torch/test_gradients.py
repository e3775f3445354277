import math
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from rounding import sum_tolerance

import fjlt

torch = pytest.importorskip("torch")
assert_close = torch.testing.assert_close

from fjlt.torch import GradientProjector, hadamard_transform  # noqa: E402


def normal(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)))


def joined(grads):
    return torch.cat([gradient.reshape(len(gradient), -1) for gradient in grads.values()], 1)


def assert_same_sketch(got, wanted):
    assert_close(got, wanted, rtol=0, atol=sum_tolerance(wanted, 3100, np.float32))


GRADS = {"weight": normal(4, 50, 60).mT, "scalar": normal(4), "empty": normal(4, 0), "bias": normal(4, 99)}


@pytest.mark.parametrize("k", [8, 128, 2000, 4096])
def test_a_dict_is_its_joined_gradients_at_traks_scale(k):
    projector, flat = GradientProjector(3100, k, seed=5), joined(GRADS)
    padded = torch.nn.functional.pad(flat, (0, max(0, k - 3100)))
    expected = math.sqrt(k) * fjlt.plan(max(3100, k), k, seed=5).apply(padded)
    for grads in (flat, GRADS, list(GRADS.values()), tuple(GRADS.values())):
        assert_same_sketch(projector.project(grads, model_id=0), expected)
    assert abs(expected.square().sum() / flat.square().sum() / k - 1) < 4 * math.sqrt(2 / (4 * k))


def test_a_dict_in_another_order_follows_the_first_one():
    projector, backwards = GradientProjector(3100, 128), dict(reversed(GRADS.items()))
    with pytest.raises(ValueError, match="99 entries"):  # a refused dict sets no order
        projector.project({"bias": GRADS["bias"]})
    first = [projector.project(GRADS, model) for model in (0, 1)]
    projector.free_memory()
    for same in (projector, pickle.loads(pickle.dumps(projector))):
        for model in (0, 1):
            assert torch.equal(same.project(backwards, model), first[model])
    assert not torch.allclose(GradientProjector(3100, 128).project(backwards), first[0])


def test_a_dict_with_other_keys_is_never_taken_in_silence():
    projector, a, b, c = GradientProjector(30, 8), normal(2, 10), normal(2, 10).flip(1), normal(2, 10).flip(0)
    first = projector.project({"a": a, "b": b, "c": c})
    with pytest.warns(UserWarning, match="'module.a'.*same order"):
        assert torch.equal(projector.project({"module.a": a, "module.b": b, "module.c": c}), first)
    for other in (
        {"b": b, "a": a, "d": c},
        {"a": a, "d": torch.cat([b, c], 1)},
        {"a": a[:, :5], "b": b, "c": normal(2, 15)},
    ):
        with pytest.raises(ValueError, match=r"first dict.*list\(grads.values\(\)\)"):
            projector.project(other)


@pytest.mark.parametrize("outputs", [1, 5])
def test_what_autograd_gives_works_with_or_without_a_batch(outputs):
    parameters = [normal(outputs, 600).requires_grad_(), torch.tensor(2.0, requires_grad=True)]
    losses = (normal(3, 600) @ parameters[0].T * parameters[1]).square().sum(1)
    batch = torch.autograd.grad(losses, parameters, torch.eye(3), retain_graph=True, is_grads_batched=True)
    projector = GradientProjector(600 * outputs + 1, 64)
    wanted = projector.project(joined(dict(enumerate(batch))))
    assert_same_sketch(projector.project(batch), wanted)
    assert_same_sketch(projector.project([gradient[:1] for gradient in batch]), wanted[:1])
    assert_same_sketch(projector.project(torch.autograd.grad(losses[2], parameters)), wanted[2])


def test_each_seed_and_model_has_a_map_of_its_own_for_good():
    projectors = [GradientProjector(3100, 512, seed) for seed in (0, 1, 10_000)]
    sketches = torch.stack([p.project(GRADS, model)[0] for p in projectors for model in (0, 1, np.int64(2))])
    assert (torch.corrcoef(sketches) - torch.eye(9)).abs().max() < 5 / math.sqrt(512)
    projectors[1].free_memory()
    assert torch.equal(pickle.loads(pickle.dumps(projectors[1])).project(GRADS, 1)[0], sketches[4])
    assert projectors[1].map(2) == fjlt.plan(3100, 512, seed=1 + 2 * 2**64)


@pytest.mark.parametrize(
    ("given", "dtype", "result"),
    [
        (torch.float16, None, torch.float32),
        (torch.bfloat16, None, torch.bfloat16),
        (torch.float64, None, torch.float64),
        (torch.int8, None, torch.float32),
        (torch.float16, torch.bfloat16, torch.bfloat16),
        (torch.float32, torch.float16, torch.float16),
        (torch.bfloat16, torch.float32, torch.float32),
    ],
    ids=str,
)
def test_the_call_that_less_makes_gives_the_type_asked_for_on_the_same_device(given, dtype, result):
    projector = GradientProjector(
        grad_dim=3100, proj_dim=128, seed=0, proj_type="rademacher", device="cpu", dtype=dtype,
        block_size=128, max_batch_size=16,
    )  # fmt: skip
    grads = {name: gradient.to(given) for name, gradient in GRADS.items()}
    expected = GradientProjector(3100, 128).project(joined(grads).double(), 0).to(result)
    if result == torch.float64:
        assert_close(projector.project(grads, model_id=0), expected)
    else:
        summing, rounding = sum_tolerance(expected, 3100, np.float32), torch.finfo(result).eps
        assert_close(projector.project(grads, model_id=0), expected, atol=summing, rtol=rounding)
    there = projector.project({name: gradient.to("meta") for name, gradient in grads.items()}, 0)
    assert (there.is_meta, there.dtype, there.shape) == (True, result, (4, 128))


def test_the_sketch_of_half_precision_signs_can_be_normalized():
    signs = normal(2, 10**6).sign().half()
    with pytest.warns(UserWarning, match="overflow float16.*dtype=torch.float32 or torch.bfloat16"):
        GradientProjector(10**6, 8192, dtype=torch.float16)
    for dtype in (None, torch.float32, torch.bfloat16):
        sketch = GradientProjector(10**6, 8192, dtype=dtype).project(signs, model_id=0)
        assert_close(
            torch.nn.functional.normalize(sketch).float().norm(dim=1), torch.ones(2), atol=0.01, rtol=0
        )


def test_a_dict_is_never_joined():
    grads, projector = {name: torch.ones(4, 200_000) for name in range(5)}, GradientProjector(10**6, 64)
    projector.project(grads, 0)
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        projector.project(grads, 0)
    by_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(by_numpy, *(event.cpu_memory_usage for event in profile.events())) < grads[0].nbytes / 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda p: p.project(normal(4, 3099), 0), ValueError, "3099 entries, but grad_dim is 3100"),
        (lambda p: p.project({}, 0), ValueError, "0 entries"),
        (lambda p: p.project({**GRADS, "bias": normal(3, 99)}, 0), ValueError, "'bias'.*same batch"),
        (lambda p: p.project({**GRADS, "bias": None}, 0), TypeError, "'bias'.*NoneType"),
        (lambda p: p.project(np.ones((4, 3100)), 0), TypeError, "tensor, or a dict or list"),
        (lambda p: p.project([normal(3100), None]), TypeError, r"\[1\].*materialize_grads"),
        (lambda p: p.project([normal(50, 60), normal(99)]), ValueError, "same batch.*3099 entries"),
        (lambda p: p.project([]), ValueError, "0 entries"),
        (lambda p: p.project(GRADS, None), TypeError, "model_id"),
        (lambda p: GradientProjector(10, 5, proj_type="uniform"), ValueError, "proj_type"),
        (lambda p: GradientProjector(10, 5, seed=2**64), ValueError, "seed"),
        (lambda p: GradientProjector(10, 5, dtype=torch.int8), TypeError, "dtype must be a floating"),
        (lambda p: hadamard_transform(torch.ones(4, dtype=torch.int32)), TypeError, "floating"),
        (lambda p: hadamard_transform(torch.tensor(1.0)), ValueError, "scalar"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(GradientProjector(3100, 64))


def test_inside_traker_scores_are_as_good_as_with_its_own_projector(tmp_path):
    trak = pytest.importorskip("trak")
    from trak.projectors import BasicProjector, NoOpProjector, ProjectionType

    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(20, 24), torch.nn.Tanh(), torch.nn.Linear(24, 3))
    d, x, labels = sum(p.numel() for p in model.parameters()), normal(48, 20), torch.arange(48) % 3

    def scores(folder, projector):
        traker = trak.TRAKer(
            model, "image_classification", 40, tmp_path / folder, device="cpu", projector=projector,
            use_half_precision=False, lambda_reg=100,
        )  # fmt: skip
        traker.load_checkpoint(model.state_dict(), model_id=1)
        traker.featurize((x[:40], labels[:40]), num_samples=40)
        traker.finalize_features()
        traker.start_scoring_checkpoint("test", model.state_dict(), model_id=1, num_targets=8)
        traker.score((x[40:], labels[40:]), num_samples=8)
        return np.ravel(traker.finalize_scores("test"))

    exact = scores("exact", NoOpProjector(device="cpu"))
    arguments = d, 256, 0, ProjectionType.rademacher, "cpu"
    ours, theirs = scores("ours", GradientProjector(*arguments)), scores("theirs", BasicProjector(*arguments))
    assert np.corrcoef(ours, exact)[0, 1] > np.corrcoef(theirs, exact)[0, 1] - 0.02 > 0.8
    assert 0.8 < np.linalg.norm(ours) / np.linalg.norm(theirs) < 1.25
    with pytest.raises(AssertionError, match="rademacher"):
        scores("theirs", GradientProjector(d, 256))


@pytest.mark.filterwarnings("ignore:hadamard_transform pads")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("dim", [1, 3, 64, 137])
def test_hadamard_transform_pads_scales_and_keeps_the_type(dim, dtype):
    matrix = torch.from_numpy(scipy.linalg.hadamard(256, float))[:dim, :dim] * 0.3
    x, v = normal(2, 3, dim).to(dtype).requires_grad_(), normal(2, 3, dim).flip(0).to(dtype)
    y = hadamard_transform(x, scale=0.3)
    assert y.is_contiguous()
    assert_close(y, (x.double() @ matrix).to(dtype))
    assert_close(torch.autograd.grad(y, x, v)[0], (v.double() @ matrix).to(dtype))
    assert hadamard_transform(x.to("meta")).dtype == dtype


@pytest.mark.filterwarnings("error:hadamard_transform pads")
@pytest.mark.parametrize(("dim", "blocks"), [(768, "blocks of 256"), (11008, "blocks of 256"), (137, "")])
def test_hadamard_transform_warns_where_it_is_not_orthogonal(dim, blocks):
    with pytest.warns(UserWarning, match=rf"not orthogonal.*fjlt\.rotation\({dim}\).*{blocks}") as caught:
        hadamard_transform(normal(2, dim))
    assert caught[0].filename == __file__
    assert ("blocks" in str(caught[0].message)) == bool(blocks)
    x = normal(2, 1024)
    assert_close(hadamard_transform(hadamard_transform(x, 1 / 32), 1 / 32), x)


@pytest.mark.slow
def test_the_warning_breaks_no_compiled_graph():
    with pytest.warns(UserWarning, match="fjlt.rotation"):
        compiled = torch.compile(hadamard_transform, backend="eager", fullgraph=True)(normal(2, 24))
    with pytest.warns(UserWarning, match="fjlt.rotation"):
        assert torch.equal(compiled, hadamard_transform(normal(2, 24)))


def test_hadamard_transform_scales_before_it_rounds():
    assert hadamard_transform(torch.full((4096,), 100, dtype=torch.float16), 1 / 64)[0] == 6400
