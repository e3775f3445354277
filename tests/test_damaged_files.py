"""A damaged map or index gives a clear error: never a crash, a hang or a huge allocation."""

import json
import sys
import zlib

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import fjlt

D, K = 300, 7
ABSURD = [None, True, -1, 0, 2, 10**5, 2**31, 2**35, 2**56, 2**64, 10**400, 0.5, 1e-300, 5e-324, 1e308]
ABSURD += [float("nan"), float("inf"), "", "auto", "full", "composed", [], [[]], {}, {"seed": 1}]

# Loads and uses each file in the folder, with bounded memory and time, and prints whatever else happens.
USE_ALL = """
    import pathlib, resource, signal, sys, numpy as np, fjlt

    def too_slow(*_):
        raise TimeoutError

    # Libraries load, and BLAS takes its buffers, before the limit is set.
    fjlt.plan(300, 300, "orthogonal").apply(np.eye(300)), fjlt.plan(8, 2, "srft").apply(np.ones(8))
    fjlt.neighbors.Index(np.eye(8), n_components=2)
    held = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (held + (200 << 20),) * 2)
    signal.signal(signal.SIGVTALRM, too_slow)
    for path in sorted(pathlib.Path().iterdir()):
        signal.setitimer(signal.ITIMER_VIRTUAL, 3)
        try:
            assert np.isfinite(eval(sys.argv[1])).all(), "not finite"
        except ValueError as error:
            outcome = "refused" if len(str(error)) > 20 else repr(error)
        except Exception as error:
            outcome = repr(error)
        else:
            outcome = "works"
        print(outcome if outcome in ("works", "refused") else f"{outcome}: {path.read_bytes()[:700]!r}")
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    T, path = (
        fjlt.plan(K, 3, "sparse") @ fjlt.plan(D, K, "srht", seed=12345),
        tmp_path_factory.mktemp("map") / "map",
    )
    T.save(path)
    return T, path, path.read_bytes()


@given(st.data(), st.binary(max_size=3) | st.sampled_from([b"1", b"-", b"null", b"[" * 5000, b"9" * 5000]))
def test_changed_bytes_never_load_as_another_map(saved, data, inserted):
    T, path, content = saved
    start = data.draw(st.integers(0, len(content)))
    removed = data.draw(st.sampled_from([0, 1, 2, 10, len(content)]))
    path.write_bytes(content[:start] + inserted + content[start + removed :])
    try:
        assert fjlt.load(path) == T
    except ValueError as error:
        assert str(path) in str(error)


def test_every_changed_digit_is_noticed(saved):
    _, path, content = saved
    for at in (at for at, byte in enumerate(content) if chr(byte).isdigit()):
        path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        with pytest.raises(ValueError, match=r"damaged|version"):
            fjlt.load(path)


def absurd_descriptions():
    for method, facts in fjlt.methods().items():
        valid = fjlt.plan(D, K, method).description
        yield valid
        for value in ABSURD:
            yield from (valid | {key: value} for key in (valid if method == "block" else ["d", "k"]))
            yield valid | {"d": value, "k": value}
            yield from (valid | {"options": valid["options"] | {name: value}} for name in facts["options"])
    first = fjlt.plan(D, D, "block").description
    yield from ({key: first[key] for key in first.keys() - {missing}} for missing in first)
    for factors in [*ABSURD, *([value] for value in ABSURD), [first] * 3, [first] * 1500]:
        yield {"method": "composed", "factors": factors}
    nested = first
    for _ in range(300):
        nested = {"method": "composed", "factors": [nested]}
    yield nested


def signed_map(description):
    checksum = zlib.crc32(json.dumps(description, sort_keys=True).encode())
    return json.dumps(
        {"format": "fjlt-map", "version": 1, **description, "checksum": f"{checksum:08x}"}
    ).encode()


@pytest.fixture
def assert_each_works_or_is_refused(python, tmp_path):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces the limit on memory")

    def check(contents, use):
        for number, content in enumerate(contents):
            (tmp_path / str(number)).write_bytes(content)
        outcomes = python(USE_ALL, use, OMP_NUM_THREADS="1").splitlines()
        assert len(outcomes) == number + 1
        assert set(outcomes) == {"works", "refused"}, "\n".join(sorted(set(outcomes)))

    return check


@pytest.mark.process
def test_absurd_maps_under_a_valid_checksum(assert_each_works_or_is_refused):
    use = f"fjlt.load(path).apply(np.ones((2, {D})))"
    assert_each_works_or_is_refused(map(signed_map, absurd_descriptions()), use)


def with_one_absurd_value(node):
    yield from ABSURD
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        for value in with_one_absurd_value(node[key]):
            changed = node.copy()
            changed[key] = value
            yield changed


def damaged_indexes(content, rng):
    """The file with each value of its header made absurd, and with stray bytes in its arrays."""
    line, _, rest = content.partition(b"\n")
    length = int.from_bytes(rest[:8], "little")
    header, arrays = json.loads(rest[8 : 8 + length]), rest[8 + length : -4]

    def signed(header, arrays):
        text = json.dumps(header).encode()
        text += b" " * ((length - len(text)) % 64)  # keeps the arrays aligned
        body = line + b"\n" + len(text).to_bytes(8, "little") + text + arrays
        return body + zlib.crc32(body).to_bytes(4, "little")

    yield from (signed(changed, arrays) for changed in with_one_absurd_value(header))
    for at in range(0, len(arrays), 7):
        yield signed(header, arrays[:at] + bytes([rng.choice([1, 0x7F, 0x80, 0xFF])]) + arrays[at + 1 :])
        yield signed(header, arrays[:at])


@pytest.fixture(params=[np.array, scipy.sparse.csr_array], ids=["dense", "sparse"])
def saved_index(request, rng, tmp_path_factory):
    path = tmp_path_factory.mktemp("index") / "index"
    index = fjlt.neighbors.Index(request.param(rng.random((12, 8), np.float32)), n_components=4)
    assert index.k == 4
    index.save(path)
    return path


def test_every_changed_byte_of_an_index_is_noticed(saved_index):
    content = saved_index.read_bytes()
    for at in range(0, len(content), 3):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
            saved_index.write_bytes(damaged)
            with pytest.raises(ValueError, match="cannot be loaded"):
                fjlt.neighbors.load(saved_index)


@pytest.mark.process
@pytest.mark.parametrize(
    ("saved_index", "step"),
    [
        pytest.param(np.array, 7, id="a-sample"),
        pytest.param(np.array, 1, id="dense", marks=pytest.mark.slow),
        pytest.param(scipy.sparse.csr_array, 1, id="sparse", marks=pytest.mark.slow),
    ],
    indirect=["saved_index"],
)
def test_absurd_indexes_under_a_valid_checksum(assert_each_works_or_is_refused, saved_index, step, rng):
    use = "fjlt.neighbors.load(path, mmap=int(path.name) % 2).query(np.ones((2, 8)), 3)[0]"
    assert_each_works_or_is_refused(list(damaged_indexes(saved_index.read_bytes(), rng))[::step], use)
