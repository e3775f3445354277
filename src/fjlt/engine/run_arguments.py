"""The two ways to call ``fjlt.dask.run`` and ``fjlt.torch.run``: with a `Request`, or with its fields."""

from typing import Any

from fjlt.engine.request import Request


def request_from(request: Request | None, axis: int | Request, out: Any, *others: Any) -> Request:
    """The request that was given by name or in the place of `axis`, or else that of these fields."""
    if request is None:
        if not isinstance(axis, Request):
            return Request(axis, out, *others)
        request, axis = axis, -1
    if axis != -1 or out is not None or others != (None, False, False, None):
        raise TypeError("run takes one Request or its fields, not both: put them all in the Request")
    return request
