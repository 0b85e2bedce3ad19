# One pylon of an invented cable-stayed bridge, and a hanger of its approach arch.
# docs/configuration.md describes every key. Check your copy with: shm-daemon check -c bridge.yaml
site: harbour

broker:
  host: 127.0.0.1
  port: 1883
  # For a broker elsewhere; see docs/operations.md.
  # username: shm-daemon
  # password_file: $CREDENTIALS_DIRECTORY/password
  # tls: {ca_file: /etc/shm-daemon/ca.crt}

# Keeps history, baselines and open alerts across restarts. The systemd unit provides this folder.
# state_dir: /var/lib/shm-daemon

# For every cable. Window length and hop are left out, so they follow each cable's fundamental.
window:
  lateness_s: 5                     # how long a window waits for blocks that are still on their way

cables:
  - id: S01
    length_m: 62                    # free length between the anchorages
    mass_kg_per_m: 45               # with sheath and filler
    design_force_kn: 2700           # only a hint for the search
    bending_stiffness_knm2: 450     # EI, which matters most on short cables
    sensors:
      - {id: S01-a, rate_hz: 100}
    alerts: &stay                   # the name lets other cables merge these keys
      force_low_kn: 2150
      force_high_kn: 3400
      force_change_percent: 5       # a lasting change against the cable's own baseline; the owner should choose it
      no_data_s: 120

  - id: S06
    length_m: 88
    mass_kg_per_m: 52
    design_force_kn: 3400
    frequency_hz: 1.45              # the first mode, from a tap test; with it, one or two modes give a force
    sensors:
      - {id: S06-a, rate_hz: 50}
    alerts: {<<: *stay, force_low_kn: 2700, force_high_kn: 4200}

  - id: S12
    length_m: 120
    mass_kg_per_m: 60
    design_force_kn: 4300
    window: {length_s: 60, hop_s: 5}
    sensors:                        # all of a cable's sensors share one estimate; their rates may differ
      - {id: S12-a, rate_hz: 50}
      - {id: S12-b, rate_hz: 100, topic: gateway-2/node-17/z}
    alerts: {<<: *stay, force_low_kn: 3400, force_high_kn: 5200}
    # Takes the weather out of the force; see docs/temperature.md. With it, force_drift_percent: 3 under alerts
    # finds a slow loss. For a bare number in °C, the topic alone will do: temperature: weather/pylon/air
    # temperature:
    #   topic: weather/pylon/air    # cables may share it
    #   value: probes.0.temp        # where the reading is in a JSON payload
    #   unit: C
    # Counts stress cycles; see docs/fatigue.md. Take the curve from the cable's supplier or your design code.
    # fatigue:
    #   steel_area_mm2: 6900
    #   range_mpa: 160              # the stress range that it survives two million times
    #   slope: 4
    #   second_slope: 6             # for smaller ranges

  - id: S18
    length_m: 185
    mass_kg_per_m: 72
    design_force_kn: 5100
    calibration:                    # a lift-off test, and the frequency_hz that was reported during it
      force_kn: 5060
      frequency_hz: 0.718
    sensors:
      - {id: S18-a, rate_hz: 50}
    alerts: {<<: *stay, force_low_kn: 4100, force_high_kn: 6200}

  - id: S24
    length_m: 310
    mass_kg_per_m: 88
    design_force_kn: 6400
    axial_stiffness_kn: 2.0e6       # EA and the slope describe the sag of a long stay
    inclination_deg: 24
    damper: {position_m: 7.5}       # along the cable from the nearer anchorage
    sensors:
      - {id: S24-a, rate_hz: 25}
      - {id: S24-b, rate_hz: 25}
    alerts: {<<: *stay, force_low_kn: 5100, force_high_kn: 7700}

  - id: H03
    length_m: 14
    mass_kg_per_m: 20
    design_force_kn: 800
    frequency_hz: {1: 7.42, 2: 14.9}  # or by mode number
    bending_stiffness_knm2: 50
    ends: clamped
    sensors:
      - {id: H03-a, rate_hz: 200}
    alerts: {force_low_kn: 550, force_high_kn: 1150, force_change_percent: 5}

# Sensors on a deck or pylon that share its modes; see docs/structures.md.
# structures:
#   - id: deck
#     modes_hz: [0.41, 0.66, 1.1]   # rough frequencies; without them, it tracks the modes that it finds
#     sensors:
#       - {id: deck-a, rate_hz: 20}
#       - {id: deck-b, rate_hz: 20}
#     alerts: {mode_shift_percent: 5}
