import asyncio

import pytest

from shm_daemon.util.tasks import race


def test_race_raises_the_first_error_after_the_others_have_tidied_up():
    tidied = []

    async def endless():
        try:
            await asyncio.Event().wait()
        finally:
            tidied.append(True)

    async def failing():
        raise KeyError("cause")

    with pytest.raises(KeyError, match="cause"):
        asyncio.run(race(endless(), failing()))
    assert tidied == [True]
