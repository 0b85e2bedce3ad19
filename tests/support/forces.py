"""Synthetic force estimates for the alert rules: traffic, the daily cycle and smooth noise."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from shm_daemon.alerts.cable_rules import CableRules
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.track import Track

FORCE_KN, STEP_S, HOUR_S, DAY_S = 4000.0, 0.5, 3600.0, 86400.0


def clock(seconds, step_s=STEP_S):
    return np.arange(0, seconds, step_s)


def traffic(times, rng):
    """The share of force added by a vehicle every 30 s on average, of 2 to 8% and 10 to 25 s each."""
    load = np.zeros(len(times))
    for centre in rng.uniform(0, times[-1], rng.poisson(times[-1] / 30)):
        near = slice(*np.searchsorted(times, [centre - 25, centre + 25]))
        load[near] += rng.uniform(0.02, 0.08) * np.exp(-0.5 * ((times[near] - centre) / rng.uniform(2.5, 5)) ** 2)
    return load


def noise(times, rng):
    """0.4% of noise that is smooth over a few seconds, as the tracker's is."""
    smooth = gaussian_filter1d(rng.standard_normal(len(times)), 1.5 / (times[1] - times[0]))
    return 0.004 * smooth / smooth.std()


def daily(times, phase=0.0):
    return 0.03 * np.sin(2 * np.pi * times / DAY_S + phase)


def make_rules(**alerts):
    return CableRules("S1", AlertsConfig(**alerts), Episodes("S1"))


def show(rules, times, change, quality="good", std=0.004):
    """Show the rules a force of ``FORCE_KN * (1 + change)`` as one track."""
    force = FORCE_KN * (1 + change + 0 * times)
    track = Track(quality, (), times, np.ones(len(times)), force, np.full(len(times), FORCE_KN * std))
    return rules.on_track(track, times[0] - 1, times[-1], times[-1])


def states(changes):
    return [change.state for change in changes]
