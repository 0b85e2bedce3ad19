"""Ten thousand bad payloads against the real daemon."""

import json
import random
import re
from pathlib import Path

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from shm_daemon.config.loader import load_config
from shm_daemon.model.blocks import Block
from shm_daemon.model.mechanics import Cable
from shm_daemon.readers.payloads import json_block, limits
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.store.records import Result
from shm_daemon.worker.protocol import Assignment, Batch, Delivery
from shm_daemon.worker.runtime import WorkerRuntime
from tests.support.site import START, Site, needs_proc
from tests.support.waiting import children, wait_for

PAYLOADS = 10_000
SECONDS = 100
# The first part warms the processes up, and memory must not grow in the rest.
WARM_UP_S = 30
# Far below the 70 MB that keeping the later payloads would take.
GROWTH_BYTES = 15e6

VALUES = st.recursive(st.none() | st.booleans() | st.floats() | st.integers() | st.text(), st.lists, max_leaves=6)
NO_NUMBER = st.booleans() | st.text() | st.lists(VALUES, max_size=2) | st.sampled_from([float("nan"), float("inf")])
SAMPLES = st.lists(st.floats(-10, 10), min_size=1, max_size=20)
BAD_TIME = NO_NUMBER | st.none() | st.floats(max_value=-1) | st.floats(min_value=limits.MAX_TIME_S)
BAD_SAMPLE = NO_NUMBER | st.floats(min_value=2 * limits.MAX_MAGNITUDE) | st.integers(min_value=10**13)
MALFORMED = st.one_of(
    st.binary(min_size=1, max_size=200),
    st.one_of(
        VALUES,
        st.fixed_dictionaries({"t": BAD_TIME, "samples": SAMPLES}),
        st.fixed_dictionaries({"t": st.just(START), "samples": st.text() | st.floats() | st.just([])}),
        st.builds(lambda good, bad: {"t": START, "samples": [*good, bad]}, SAMPLES, BAD_SAMPLE),
    ).map(lambda body: json.dumps(body).encode()),
    st.builds(lambda part, times: part * times, st.sampled_from([b"[", b'{"t":', b'"\\', b"9"]), st.integers(17, 5000)),
)


def bad_payloads():
    """Drawn cases and random beginnings of them, which no complete block can be, and one in a hundred too large."""
    drawn = []

    @seed(4)
    @settings(
        max_examples=400, database=None, deadline=None, phases=[Phase.generate], suppress_health_check=HealthCheck
    )
    @given(MALFORMED)
    def draw(payload):
        drawn.append(payload)

    draw()
    chance = random.Random(4)
    too_many = json.dumps({"t": START, "samples": [0] * (limits.MAX_SAMPLES + 1)}).encode()
    huge = [too_many, b"[" * limits.MAX_PAYLOAD_BYTES, *[bytes(limits.MAX_PAYLOAD_BYTES + 1)] * 3]
    for number in range(PAYLOADS):
        payload = drawn[number % len(drawn)]
        cut = payload[: chance.randint(1, len(payload))] if chance.random() < 0.5 else payload
        yield cut if number % 100 else huge[number // 100 % len(huge)]


def resident_bytes(pids):
    return sum(1024 * int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) for pid in pids)


def undisturbed_forces(config, deliveries):
    runtime = WorkerRuntime()
    runtime.carry_out(Assignment(config))
    report = runtime.carry_out(Batch(tuple(deliveries), 0.0, START))
    return [json.loads(out.message.payload) for out in report.outgoing if isinstance(out, Result) and out.record]


@needs_proc
def test_they_are_counted_cost_no_memory_and_leave_the_other_cables_results_unchanged(
    tmp_path, broker, consumer, start
):
    # No pause of a busy machine may close a window or raise an alert.
    keys = {"window": {"length_s": 25, "hop_s": 5, "lateness_s": 600}, "alerts": {"no_data_s": 3600}}
    site = Site(tmp_path, broker, ("C", "X", "Y"), stored=True, sensors=1, **keys)
    daemon = start("run", "-c", site.path)
    simulation = SimulatedCable(Cable(120, 60), Loads(4000), [SimulatedSensor(50)], seed=1)
    blocks = [Block("C-a", START + second, 50, simulation.advance(1)[0]) for second in range(SECONDS)]
    good = [Delivery("shm/test/sensors/C-a", json_block.encode(block), 0.0) for block in blocks]
    expected = undisturbed_forces(load_config(site.path), good)
    bad = bad_payloads()

    def send(first, last):
        for delivery in good[first:last]:
            mixed = [(f"shm/test/sensors/{'XY'[n % 2]}-a", next(bad)) for n in range(PAYLOADS // SECONDS)]
            consumer.publish_all([*mixed, (delivery.topic, delivery.payload)])
        wait_for(lambda: consumer.status().get("bad_payloads") == last * PAYLOADS // SECONDS, "the count")
        return resident_bytes([daemon.process.pid, *children(daemon.process.pid)])

    consumer.wait_for_state("online")
    warm = send(0, WARM_UP_S)
    assert send(WARM_UP_S, SECONDS) - warm < GROWTH_BYTES
    wait_for(lambda: len(consumer.forces("C")) >= len(expected), "the results")
    assert consumer.forces("C") == expected
    assert sum(force["force_kn"] is not None for force in expected) > 5
    assert consumer.status() == {"state": "online", "bad_payloads": PAYLOADS}
    assert daemon.process.poll() is None
    assert len(daemon.stderr.splitlines()) < 100
