"""The constructions, one to a file. Any change to one changes users' maps."""

from fjlt.maps import (
    ailon_chazelle,
    ailon_liberty,
    bamberger_krahmer,
    block,
    circulant,
    dense,
    lean_walsh,
    orthogonal,
    rotation,
    sparse,
    srft,
    srht,
)
from fjlt.maps.method import Method

METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        block.METHOD,
        rotation.METHOD,
        ailon_liberty.METHOD,
        ailon_chazelle.METHOD,
        bamberger_krahmer.METHOD,
        srht.METHOD,
        srft.METHOD,
        circulant.METHOD,
        lean_walsh.METHOD,
        sparse.METHOD,
        dense.GAUSSIAN,
        dense.RADEMACHER,
        dense.ACHLIOPTAS,
        orthogonal.METHOD,
    )
}
