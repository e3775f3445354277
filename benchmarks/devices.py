"""The array API path on a PyTorch device: python benchmarks/devices.py [cpu | cuda | cuda:1 | mps ...]"""

import sys
from collections.abc import Callable
from importlib.util import find_spec

from timing import Table, at_least, duration, race, random_matrix

import fjlt

PRODUCTS = [(256, 65536, 2048), (4096, 4096, 1024), (20_000, 768, 128), (4, 100_000, 512)]
TRANSFORMS = [(256, 65536), (4096, 4096), (65536, 128), (1, 1 << 22)]


def timed(contenders: dict[str, Callable[[], object]], device: str, **settings) -> dict[str, float]:
    """`race`, with each call waiting for the device to finish."""
    import torch

    wait = torch.get_device_module(device).synchronize
    arguments = (device,) if ":" in device else ()
    waiting = {name: lambda call=call: (call(), wait(*arguments)) for name, call in contenders.items()}
    return race(waiting, **{"turns": 3, "settle": 0.05, **settings})


def tensor(rows: int, columns: int, device: str):
    import torch

    return torch.from_numpy(random_matrix(rows, columns)).to(device)


def maps(device: str) -> None:
    table = Table(
        f"`array_api.apply` of `block` on PyTorch's `{device}`", "shape", "fjlt", "dense product", "speed-up"
    )
    for n, d, k in PRODUCTS:
        T, x, matrix = fjlt.plan(d, k, "block"), tensor(n, d, device), tensor(d, k, device)
        times = timed({"fjlt": lambda: fjlt.array_api.apply(T, x), "dense": lambda: x @ matrix}, device)
        ratio = times["dense"] / times["fjlt"]
        verdict = at_least(ratio, 3) if device == "cpu" and (n, d, k) == PRODUCTS[0] else f"{ratio:.3g}×"
        table.row(f"{n} × {d} → {k}", *map(duration, times.values()), verdict)


def transforms(device: str) -> None:
    from hadamard_transform import hadamard_transform

    table = Table(
        f"`array_api.fwht` on PyTorch's `{device}`", "shape", "fjlt", "`hadamard-transform`", "speed-up"
    )
    for n, d in TRANSFORMS:
        x = tensor(n, d, device)
        times = timed({"fjlt": lambda: fjlt.array_api.fwht(x), "peer": lambda: hadamard_transform(x)}, device)
        ratio = times["peer"] / times["fjlt"]
        table.row(
            f"{n} × {d}",
            *map(duration, times.values()),
            at_least(ratio, 5) if device == "cpu" else f"{ratio:.3g}×",
        )


def gradients(device: str) -> None:
    from trak.projectors import BasicProjector

    from fjlt.torch import GradientProjector

    n, d, k = 16, 10**6, 2048
    flat = tensor(n, d, device)
    layers = {number: layer.contiguous() for number, layer in enumerate(flat.chunk(50, dim=1))}
    ours, theirs = GradientProjector(d, k), BasicProjector(d, k, 0, "rademacher", device)
    times = timed(
        {"a batch": lambda: ours.project(flat, 0), "a dict of 50": lambda: ours.project(layers, 0)}, device
    )
    peer = timed({"trak": lambda: theirs.project(flat, 0)}, device, turns=1, warm_up=False)["trak"]
    table = Table(
        f"`GradientProjector` on `{device}`, {n} × {d} → {k}",
        "input",
        "fjlt",
        "TRAK's `BasicProjector`, one call",
        "speed-up",
    )
    for name, seconds in times.items():
        table.row(name, duration(seconds), duration(peer), f"{peer / seconds:.0f}×")


def main(device: str = "cpu") -> None:
    for part, needs in [(maps, []), (transforms, ["hadamard_transform"]), (gradients, ["trak"])]:
        if missing := [name for name in ("torch", *needs) if find_spec(name) is None]:
            print(f"\nLeft out, for want of {' and '.join(missing)}: {part.__name__}.")
        else:
            part(device)


if __name__ == "__main__":
    main(*sys.argv[1:])
