"""Lets the quick tests share a worker's sandbox. The shared cluster's worker imports this."""

from campaign.worker import sandbox

IDLE_SECONDS = sandbox._MAX_IDLE_SECONDS


def share_sandboxes(share):
    """Keep idle sandboxes, and let the next run use one even if a user's code has run in it.

    A campaign with a user's code otherwise gets a new sandbox, and starting one takes ten times as
    long as a small test's run. The drills leave that rule alone, and test it.
    """
    sandbox._MAX_IDLE_SECONDS = 600 if share else IDLE_SECONDS
    if share:
        for idle in list(sandbox.POOL._idle):
            idle.ran_own_code = False
