"""What the executor needs of an array library, and where the libraries differ from the standard."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import array_api_compat as compat
import numpy as np

from fjlt.base import validation

# The entries of one temporary. A CPU wants them in its cache; other devices want few, long kernels.
HOST_TILE, DEVICE_TILE = 1 << 18, 1 << 24
# On Apple's M1 and M2, a product whose inner size is 32767 or more adds in memory beyond its operands
# (pytorch/pytorch#195163). This is the greatest power of two below that.
LONGEST_SUM_ON_MPS = 1 << 14

Index = tuple[slice, ...]
Reader = Callable[[int, int], Any]  # gives the columns from start to stop of some rows, as a matrix
Mapper = Callable[[Reader, int], Iterable[Any]]  # from a reader and its count of rows to the result's columns


class Backend:
    """One library, one device and one precision, as a given array has them."""

    def __init__(self, x: Any) -> None:
        self.xp: Any = compat.array_namespace(x)
        self.device = self._device_of(x)
        self.tile = DEVICE_TILE
        if str(self.device) == "cpu":
            self.tile = HOST_TILE
            _keep_freed_tiles()
        result = self.result = self._result_type(x)
        self.is_complex = result.kind == "c"
        self.result_dtype = getattr(self.xp, result.name)
        self.precision: np.dtype[Any] = (
            np.dtype(np.float64) if self._rounds_products() else np.finfo(result).dtype
        )
        self.dtype = getattr(self.xp, self.precision.name)

    def _device_of(self, x: Any) -> Any:
        return compat.device(x)

    def _result_type(self, x: Any) -> np.dtype[Any]:
        name = getattr(x.dtype, "name", None) or str(x.dtype).rpartition(".")[2]
        if name == "bfloat16":
            return np.dtype(np.float32)
        if not hasattr(np, name) and name != "bool":
            raise TypeError(f"an array of {name} cannot be read: convert it to float32 or complex64")
        result = validation.result_dtype(np.dtype(name))
        return np.dtype(np.float32) if result == np.float64 != name and not self._has_float64() else result

    def _has_float64(self) -> bool:
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.device)

    def _rounds_products(self) -> bool:
        """Whether float32 products lose digits here, and no single call can ask them not to."""
        return False

    @property
    def place(self) -> Hashable:
        """Equal for backends that can share a table."""
        return self.xp.__name__, str(self.device)

    def computing(self) -> contextlib.AbstractContextManager[Any]:
        return np.errstate(invalid="ignore", over="ignore")

    def on_shards(self, function: Callable[["Backend", Any], Any], x: Any, axis: int) -> Any:
        """`function` of a backend and of `x`, or of each device's share of the vectors along `axis`."""
        return function(self, x)

    def upload(self, table: np.ndarray) -> Any:
        return self.xp.asarray(table, device=self.device)

    def using(self, table: Any) -> Any:
        """An uploaded table, as this call is to see it."""
        return table

    def matmul(self, a: Any, b: Any) -> Any:
        return a @ b

    def take(self, x: Any, indices: Any, axis: int) -> Any:
        return self.xp.take(x, indices, axis=axis)

    def part(self, x: Any, index: Index) -> Any:
        return x[index]

    def zeros(self, *shape: int) -> Any:
        return self.xp.zeros(shape, dtype=self.dtype, device=self.device)

    def joined(self, parts: Iterable[Any], axis: int = -1) -> Any:
        kept = [part for part in parts if part.shape[axis]]
        return kept[0] if len(kept) == 1 else self.xp.concat(kept, axis=axis)

    def map_tiles(self, mapper: Mapper, x: Any, axis: int, rows: int, outputs: int) -> Any:
        """The images, of length `outputs`, of the vectors along `axis`, at most `rows` of them at a time."""
        xp, before, after = self.xp, tuple(x.shape[:axis]), tuple(x.shape[axis + 1 :])
        result = self._empty_result((*before, outputs, *after))
        for index, shape in _batches((*before, *after), rows):
            done = 0
            for piece in mapper(self._reader(x, axis, index), math.prod(shape)):
                columns = slice(done, done := done + piece.shape[1])
                piece = xp.moveaxis(xp.reshape(piece, (*shape, piece.shape[1])), -1, axis)
                result[(*index[:axis], columns, *index[axis:])] = piece
        return result

    def _empty_result(self, shape: tuple[int, ...]) -> Any:
        return self.xp.empty(shape, dtype=self.result_dtype, device=self.device)

    def _reader(self, x: Any, axis: int, index: Index) -> Reader:
        def read(start: int, stop: int) -> Any:
            part = self.part(x, (*index[:axis], slice(start, stop), *index[axis:]))
            return self.xp.reshape(self.xp.moveaxis(part, axis, -1), (-1, stop - start))

        return read


@functools.cache
def _keep_freed_tiles() -> None:
    """Allocates and frees one large block, untouched.

    glibc gives freed memory back to the system once it exceeds twice the largest block freed so far, of up to
    32 MB. Each tile's temporaries would then be faulted in anew, which takes longer than their arithmetic.
    """
    np.empty(30 << 20, np.uint8)


def _batches(shape: tuple[int, ...], most: int) -> Iterator[tuple[Index, tuple[int, ...]]]:
    """Cuts an array of this shape, in C order, into boxes of at most `most` entries: slices and shape."""
    if not shape:
        yield (), ()
        return
    step = max(1, most // math.prod(shape[1:]))
    for start in range(0, shape[0], step):
        stop = min(start + step, shape[0])
        for index, inner in _batches(shape[1:], most):
            yield (slice(start, stop), *index), (stop - start, *inner)


class _CuPy(Backend):
    def computing(self) -> contextlib.AbstractContextManager[Any]:
        return self.device  # CuPy computes on the current device, not on that of its operands


class _PyTorch(Backend):
    """Runs inside the operators of `fjlt.torch`, which see to derivatives, batching and tracing."""

    @property
    def kind(self) -> str:
        return self.device.type

    def _has_float64(self) -> bool:
        return self.kind != "mps"

    def _rounds_products(self) -> bool:
        import torch

        if self.kind == "xla":
            _require_full_precision_of_xla()
        if self.kind not in ("cuda", "cpu", "xpu"):
            return False
        # The switch is global, so it is read and never set: another thread may count on it.
        switches = torch.backends.cuda if self.kind == "cuda" else torch.backends.mkldnn
        if setting := getattr(getattr(switches, "matmul", None), "fp32_precision", None):
            return setting not in ("ieee", "none")
        return torch.get_float32_matmul_precision() != "highest"

    def computing(self) -> contextlib.AbstractContextManager[Any]:
        import torch

        kind = self.device.type
        casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        return torch.autocast(kind, enabled=False) if casts else contextlib.nullcontext()

    def upload(self, table: np.ndarray) -> Any:
        return super().upload(np.require(table, requirements=["C", "W"]))

    def _empty_result(self, shape: tuple[int, ...]) -> Any:
        if self.device.type != "cpu":
            return super()._empty_result(shape)
        # NumPy asks for huge pages. Faulting in small ones takes as long as a transform.
        return self.xp.asarray(np.empty(shape, self.result), device=self.device)

    def matmul(self, a: Any, b: Any) -> Any:
        if self.kind != "mps" or a.shape[-1] <= LONGEST_SUM_ON_MPS:
            return a @ b
        spans = zip(a.split(LONGEST_SUM_ON_MPS, -1), b.split(LONGEST_SUM_ON_MPS, -2), strict=True)
        return sum(left @ right for left, right in spans)

    def take(self, x: Any, indices: Any, axis: int) -> Any:
        return x.index_select(axis, indices)  # the standard's take first makes a pass for negative indices

    def part(self, x: Any, index: Index) -> Any:
        if not x.is_sparse:
            return x[index]
        for axis, cut in enumerate(index):
            x = x.narrow_copy(axis, cut.start, cut.stop - cut.start)
        return x.to_dense()


def _require_full_precision_of_xla() -> None:
    """A TPU multiplies float32 as bfloat16 by default, and has no float64 units to fall back on."""
    try:
        precision = importlib.import_module("torch_xla.backends").get_mat_mul_precision()
    except (ImportError, AttributeError):  # a version that cannot tell
        precision = None
    if precision != "highest":
        raise RuntimeError(
            "XLA devices such as TPUs round float32 products to as few as 8 bits: call "
            "torch_xla.backends.set_mat_mul_precision('highest') when the program starts (torch_xla 2.8 or "
            "later), or move the tensor by .cpu()"
        )


class _Jax(Backend):
    def _device_of(self, x: Any) -> Any:
        import jax

        self.traced = isinstance(x, jax.core.Tracer)
        if self.traced:
            return None
        if len(devices := x.devices()) == 1:
            return next(iter(devices))
        mesh = getattr(x.sharding, "mesh", None)  # each device of a mesh gets all of a table
        return mesh and jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())

    def _has_float64(self) -> bool:
        import jax

        return jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    @property
    def place(self) -> Hashable:
        return "jax", self.device

    def on_shards(self, function: Callable[[Backend, Any], Any], x: Any, axis: int) -> Any:
        """Under explicit sharding JAX refuses to guess the layout of a reshape, so leave that to XLA.

        The result is sharded as the input is, but for the mapped axis, which each device gets whole.
        """
        import jax

        sharding: Any = jax.typeof(x).sharding if hasattr(jax, "typeof") else None
        if not (sharding and (explicit := getattr(sharding.mesh, "explicit_axes", ()))):
            return function(self, x)
        spec = jax.sharding.PartitionSpec(*sharding.spec[:axis], None, *sharding.spec[axis + 1 :])
        layout = jax.sharding.NamedSharding(sharding.mesh if self.traced else x.sharding.mesh, spec)

        def of_part(part: Any) -> Any:
            return function(_Jax(part), part)

        mapped: Callable[[Any], Any] = of_part
        if self.traced and (names := set(jax.tree.leaves(tuple(spec)))):
            # Each device loops over its own tiles. One loop over all of them would gather the whole input.
            mapped = jax.jit(jax.shard_map(of_part, in_specs=spec, out_specs=spec, axis_names=names))
        return jax.sharding.auto_axes(mapped, axes=explicit, out_sharding=layout)(x)

    def upload(self, table: np.ndarray) -> Any:
        import jax

        with jax.ensure_compile_time_eval():  # a table outlives the trace that first asks for it
            return jax.device_put(table, self.device)

    def using(self, table: Any) -> Any:
        import jax

        # Otherwise the compiler itself works out, slowly, every slice and unpacking of a table.
        return jax.lax.optimization_barrier(table) if self.traced else table

    def matmul(self, a: Any, b: Any) -> Any:
        return self.xp.matmul(a, b, precision="highest")

    def map_tiles(self, mapper: Mapper, x: Any, axis: int, rows: int, outputs: int) -> Any:
        import jax

        def image(part: Any, axis: int, index: Index, count: int) -> Any:
            return self.joined(mapper(self._reader(part, axis, index), count))

        xp, batch = self.xp, (*x.shape[:axis], *x.shape[axis + 1 :])
        if self.traced and (tiles := math.prod(batch) // rows) > 1:
            # A Python loop would be unrolled, and its tiles could all be alive at once.
            matrix, whole = xp.moveaxis(x, axis, -1).reshape(-1, x.shape[axis]), tiles * rows
            stack = matrix[:whole].reshape(tiles, rows, -1)
            images = [
                jax.lax.map(lambda tile: image(tile, 1, (slice(None),), rows), stack).reshape(whole, -1)
            ]
            if whole < len(matrix):
                images.append(image(matrix, 1, (slice(whole, None),), len(matrix) - whole))
        else:
            images = [image(x, axis, index, math.prod(shape)) for index, shape in _batches(batch, rows)]
        return xp.moveaxis(self.joined(images, axis=0).reshape(*batch, outputs), -1, axis)


def backend_for(x: Any) -> Backend:
    if compat.is_torch_array(x):
        return _PyTorch(x)
    if compat.is_jax_array(x):
        return _Jax(x)
    return _CuPy(x) if compat.is_cupy_array(x) else Backend(x)
