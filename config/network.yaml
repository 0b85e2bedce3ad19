# Sensors that were there before the daemon. docs/payloads.md describes every format.
# See what they really send with: shm-daemon check -c network.yaml --listen 120
site: harbour

# For every sensor that does not name another format:
# {"time": 1780000000000, "acc": {"x": […], "y": […], "z": […]}} on a topic such as gateway-2/node/07/acc
sensor_defaults:
  topic: +/node/{device}/acc
  channel: z
  payload:
    samples: acc.{channel}
    time: time
    time_unit: ms
    unit: g

cables:
  - id: S01
    length_m: 62
    mass_kg_per_m: 45
    alerts: {force_change_percent: 5}  # the owner should choose this limit for each cable
    sensors:                        # two axes of one node
      - {id: S01-z, rate_hz: 100, device: 07}
      - {id: S01-y, rate_hz: 100, device: 07, channel: y}

  - id: S06
    length_m: 88
    mass_kg_per_m: 52
    alerts: {force_change_percent: 5}
    sensors:
      - id: S06-a
        rate_hz: 50
        topic: cs/v1/data/cr6/2041/Stays/cj
        channel: Accel(3)
        payload: {format: csijson, utc_offset_h: 1}

  - id: S12
    length_m: 120
    mass_kg_per_m: 60
    alerts: {force_change_percent: 5}
    sensors:
      - id: S12-a
        rate_hz: 125
        topic: raw/{sensor}
        channel: 2                  # the last of x, y, z
        payload:
          format: binary
          header_bytes: 8
          time: u64@0               # an unsigned 64-bit number at byte 0
          time_unit: us
          sample_type: i16
          channels: 3
          unit: mg
          scale: 0.061              # mg per count
