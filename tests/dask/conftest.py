import pytest
from marks import slow_except


def local_cluster(processes):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(processes=processes, protocol="tcp", **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def threads():
    """Workers in this process. Tasks still reach them through sockets, but nothing is imported again."""
    yield from local_cluster(processes=False)


@pytest.fixture(scope="module")
def workers():
    """Workers in processes of their own, which take many seconds to start."""
    yield from local_cluster(processes=True)


@pytest.fixture(params=slow_except(["threads", "workers"], "threads"))
def client(request):
    return request.getfixturevalue(request.param)
