import pytest

from shm_daemon.config.loader import load_config
from shm_daemon.util.errors import InputError

BINARY = "format: binary, sample_type: i16, header_bytes: 4"


def load(tmp_path, defaults, *sensors):
    """The defaults are in line 2, and the sensors from line 8 on."""
    listed = "".join(f"      - {{id: s{index}, rate_hz: 50, {keys}}}\n" for index, keys in enumerate(sensors))
    cable = "cables:\n  - id: C\n    length_m: 120\n    mass_kg_per_m: 60\n    sensors:\n"
    (tmp_path / "c.yaml").write_text(f"site: x\nsensor_defaults: {{{defaults}}}\n{cable}{listed}", encoding="utf-8")
    config = load_config(tmp_path / "c.yaml")
    return [config.source(sensor) for sensor in config.cables[0].sensors]


def test_a_sensor_overrides_the_defaults_key_by_key_or_by_naming_another_format(tmp_path):
    defaults = "topic: 'n/{device}', channel: NO, payload: {format: thingsboard, unit: g, scale: 6e1}"
    first, second, third = load(tmp_path, defaults, "device: 01", "payload: {unit: mg}", "payload: {format: json}")
    assert (first.topic, first.channel, first.layout.scale, first.layout.time_unit) == ("n/01", "NO", 60, "ms")
    assert (second.topic, second.layout.unit, second.layout.scale) == ("n/s1", "mg", 60)
    assert (third.topic, third.native) == ("shm/x/sensors/s2", True)


@pytest.mark.parametrize(
    ("defaults", "sensors", "mistake"),
    [
        ("payload: {format: thingsboard}", ["", ""], ":2: sensor_defaults.channel: this key is required"),
        ("payload: {byte_order: big}", ["", ""], ":2: .*byte_order: the format json has no use"),
        ("payload: {time_unt: ms}", [""], ":2: .*did you mean 'time_unit'"),
        ("topic: 'n/{node}'", [""], ":2: .*{node} is unknown"),
        ("topic: n", ["", ""], ":9: .*already in use.*line 8"),
        ("payload: {device: id}", ["topic: n/+, device: a", "topic: +/m, device: a"], ":9: .*already in use"),
        ("topic: n", ["", "topic: n, channel: z, payload: {format: influx}"], ":9: .*for the format json"),
        ("", ["topic: n/+"], ":8: .*would mix"),
        ("", ["topic: 'n/#/{sensor}'"], ":8: .*whole level"),
        ("", ["topic: '#', payload: {device: id}"], ":8: .*publishes"),
        ("topic: 'n/{device}'", ["device: a+b"], ":8: .*must not contain"),
        ("", ["device: n7"], ":8: .*device: has no effect"),
        ("", ["channel: z, payload: {samples: data}"], ":8: .*channel: has no effect"),
        ("", ["payload: {utc_offset_h: 1}"], ":8: .*only with time_unit"),
        ("", ["payload: {format: cpsens}"], ":8: .*must end in /data"),
        ("", ["channel: z, payload: {format: sparkplug}"], ":8: .*spBv1.0"),
        ("", ["channel: w, payload: {format: beanair}"], ":8: .*x, y or z"),
        ("", [f"payload: {{{BINARY}}}"], ":8: .*time: this key is required"),
        ("", [f"payload: {{{BINARY}, time: t}}"], ":8: .*such as u32@4"),
        ("", [f"payload: {{{BINARY}, time: u64@0}}"], ":8: .*header of 8 bytes"),
        ("", [f"payload: {{{BINARY}, time: f32@0}}"], ":8: .*too small"),
        ("", [f"payload: {{{BINARY}, time: none, channels: 3}}"], ":8: .*from 0 to 2"),
    ],
)
def test_a_mistake_is_one_line_at_its_place(tmp_path, defaults, sensors, mistake):
    with pytest.raises(InputError, match=mistake) as caught:
        load(tmp_path, defaults, *sensors)
    assert "\n" not in str(caught.value)
