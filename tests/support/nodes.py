"""Sensor nodes with faulty timing, whose samples are taken at their true times and sent as real payloads."""

import json

import numpy as np
from scipy.interpolate import CubicSpline

from shm_daemon.config.site import Config
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.readers.payloads.routing import Decoder
from shm_daemon.simulation.cable import SIGNAL_RMS_M_PER_S2, Excitation, SimulatedCable, SimulatedSensor
from tests.support.scripted import T0, Host

FORCE_KN = 4000.0
PAYLOADS = {"blocks": {}, "last": {"time_marks": "last"}, "untimed": {"time": "none"}, "rows": {"format": "json_rows"}}


def true_times(seconds, rate_hz, size, pause_s=0.0, seed=0):
    """One row for each block. ``pause_s`` is a number, or the range of a pause that varies."""
    count = int(seconds / (size / rate_hz + np.mean(pause_s)))
    pauses = np.random.default_rng(seed).uniform(np.min(pause_s), np.max(pause_s), count)
    return 0.37 + (np.cumsum(pauses) + np.arange(count) * size / rate_hz)[:, None] + np.arange(size) / rate_hz


def stay(rate_hz, kind="blocks", fundamental_hz=3.2, **keys):
    """A site with one stay at ``FORCE_KN``, whose sensor sends one of the ``PAYLOADS``."""
    sensor = {"id": "a", "rate_hz": rate_hz, "topic": "a", "channel": "samples", "payload": PAYLOADS[kind]}
    if kind == "blocks":
        del sensor["channel"], sensor["payload"]
    length_m = np.sqrt(1000 * FORCE_KN / 60) / (2 * fundamental_hz)
    cable = {"id": "S1", "length_m": float(length_m), "mass_kg_per_m": 60, "sensors": [sensor]}
    return Config.model_validate({"site": "test", "cables": [{**cable, "alerts": {"force_change_percent": 5}, **keys}]})


def sampled(config, times, noise=0.1, seed=0):
    """The simulated stay's accelerations at these times, with gravity and noise."""
    cable = config.cables[0]
    rate_hz, fundamental_hz = cable.sensors[0].rate_hz, np.sqrt(1000 * FORCE_KN / 60) / (2 * cable.length_m)
    modes = min(10, int(0.43 * rate_hz / fundamental_hz))
    fine = SimulatedSensor(8 * modes * fundamental_hz, noise=0)
    model = SimulatedCable(cable.properties, lambda t: 0 * t + FORCE_KN, [fine], seed, Excitation(modes))
    motion = model.advance(times.max() + 1)[0]
    values = CubicSpline(np.arange(len(motion)) / fine.rate_hz, motion)(times)
    return 9.81 + values + noise * SIGNAL_RMS_M_PER_S2 * np.random.default_rng(seed).normal(size=times.shape)


def messages(times, values, kind="blocks", clock=lambda t: t, delay_s=0.003, seed=0):
    """Pairs of arrival and payload, one for each row. ``clock`` turns a true time into the node's stamp."""
    arrivals = np.maximum.accumulate(times[:, -1] + np.random.default_rng(seed).exponential(delay_s, len(times)))
    if kind == "rows":
        bodies = [
            [{"t": float(clock(T0 + t)), "samples": value} for t, value in zip(*pair, strict=True)]
            for pair in zip(times, values, strict=True)
        ]
    else:
        stamps = T0 + times[:, -1 if kind == "last" else 0]
        bodies = [{"t": float(clock(t)), "samples": row.tolist()} for t, row in zip(stamps, values, strict=True)]
    return [(arrival, json.dumps(body).encode()) for arrival, body in zip(arrivals.tolist(), bodies, strict=True)]


def monitored(config, sent, tracker=None):
    """The ``Host`` after these messages have passed through the real decoder and monitor."""
    decoder, host = Decoder(config), Host(CableMonitor(config.cables[0], tracker))
    for arrival, payload in sent:
        host.wait(max(0.0, arrival - host.now))
        host.deliver([(arrival, block) for _, block in decoder.decode("a", payload, T0 + arrival).blocks])
    return host
