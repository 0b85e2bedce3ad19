# The least that works: one cable with one sensor, and a broker on this computer.
# Samples come in on shm/harbour/sensors/S12-a, and the force goes out on shm/harbour/cables/S12/force.
site: harbour
cables:
  - id: S12
    length_m: 120
    mass_kg_per_m: 60
    sensors:
      - {id: S12-a, rate_hz: 50}
    alerts: {force_change_percent: 5}  # A lasting change that raises an alert. The owner should choose it.
