"""The ways in which an endpoint falls silent, so that its lease runs out."""

from contextlib import contextmanager

from job_runs import let_time_pass
from metastores import LEASE


def let_lease_pass(admin):
    """Returns once the endpoints have had the time to take over from one that they think is dead."""
    let_time_pass(admin, LEASE + 2)


@contextmanager
def killed(endpoint, _link):
    endpoint.kill()
    yield


def frozen(endpoint, _link):
    return endpoint.frozen()


@contextmanager
def cut_off(_endpoint, link):
    link.cut()
    yield
    link.mend()


@contextmanager
def stalled(_endpoint, link):
    link.stall()
    yield
    link.mend()
