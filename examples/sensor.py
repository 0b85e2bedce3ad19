"""A stand-in for an accelerometer on a stay cable: python sensor.py HOST PORT TOPIC

It sends simulated samples, starting with a backlog. Type a force in kN and press Enter to change the cable's.
A real sensor needs only what ``publish`` does. The cable is an ideal taut string in gusty wind.
"""

import cmath
import itertools
import json
import math
import random
import sys
import threading
import time

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

LENGTH_M = 120.0
MASS_KG_PER_M = 60.0
FORCE_KN = 4000.0
DAMPING = 0.002  # of critical, as on a stay without a damper
GUST_M_S2 = 0.0005  # what the wind adds to each mode in one sample
POSITION = 0.05  # of the length, from the anchorage
RATE_HZ = 50
CUTOFF_HZ = 0.4 * RATE_HZ  # of the anti-alias filter
NOISE_M_S2 = 25e-6 * 9.81 * math.sqrt(CUTOFF_HZ)  # 25 µg/√Hz
BACKLOG_S = 180  # enough for the daemon's first window and its baseline


def publish(client, topic, t, samples):
    """One block: the Unix time of its first sample, and accelerations in m/s². QoS 1, and not retained."""
    client.publish(topic, json.dumps({"t": t, "samples": samples}), qos=1)


class Cable:
    """Each mode is a complex amplitude that turns at its frequency, decays, and is pushed by the wind."""

    def __init__(self):
        self.force_kn = FORCE_KN
        self._amplitudes = {}
        self._random = random.Random(0)

    def sample(self):
        fundamental_hz = math.sqrt(1000 * self.force_kn / MASS_KG_PER_M) / (2 * LENGTH_M)
        acceleration = self._random.gauss(0, NOISE_M_S2)
        for n in range(1, int(CUTOFF_HZ / fundamental_hz) + 1):
            angle = 2 * math.pi * n * fundamental_hz / RATE_HZ
            amplitude = self._amplitudes.get(n, 0) * cmath.exp(angle * (1j - DAMPING))
            self._amplitudes[n] = amplitude + self._random.gauss(0, GUST_M_S2)
            acceleration += amplitude.real * math.sin(n * math.pi * POSITION)
        return round(acceleration, 5)


def send_blocks(client, topic, cable):
    for t in itertools.count(int(time.time()) - BACKLOG_S):
        time.sleep(max(0, t + 1 - time.time()))  # A block is sent once its last sample has been taken.
        publish(client, topic, t, [cable.sample() for _ in range(RATE_HZ)])


def read_forces(cable):
    print(f"The cable carries {cable.force_kn:.0f} kN. Type another force and press Enter.", flush=True)
    for line in sys.stdin:
        if line.strip().isdecimal() and 100 <= int(line) <= 10000:
            cable.force_kn = int(line)
            print(f"The cable carries {cable.force_kn:.0f} kN.", flush=True)
        else:
            print("Type a whole number from 100 to 10000.", flush=True)


def main(host, port, topic):
    client = Client(CallbackAPIVersion.VERSION2)
    try:
        client.connect(host, int(port))
    except (OSError, ValueError) as error:
        sys.exit(f"No broker at {host}:{port}: {error}")
    client.loop_start()
    cable = Cable()
    sender = threading.Thread(target=send_blocks, args=(client, topic, cable), daemon=True)
    sender.start()
    read_forces(cable)
    sender.join()  # With no keyboard, it goes on until Ctrl-C.


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except KeyboardInterrupt:
        print()
