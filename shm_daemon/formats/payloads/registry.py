"""The reader of each ``payload.format``. Their keys and defaults are in ``config.payload``."""

from collections.abc import Mapping

from shm_daemon.config.payload import FormatName
from shm_daemon.formats.payloads.beanair import BeanAir
from shm_daemon.formats.payloads.binary import Binary, BinaryRows
from shm_daemon.formats.payloads.cpsens import CpSens
from shm_daemon.formats.payloads.csijson import CsiJson
from shm_daemon.formats.payloads.influx import Influx
from shm_daemon.formats.payloads.json_rows import JsonRows
from shm_daemon.formats.payloads.json_runs import JsonRuns
from shm_daemon.formats.payloads.readings import Format
from shm_daemon.formats.payloads.sparkplug import Sparkplug

FORMATS: Mapping[FormatName, type[Format]] = {
    "json": JsonRuns,
    "openeew": JsonRuns,
    "json_rows": JsonRows,
    "thingsboard": JsonRows,
    "csijson": CsiJson,
    "influx": Influx,
    "binary": Binary,
    "binary_rows": BinaryRows,
    "cpsens": CpSens,
    "beanair": BeanAir,
    "sparkplug": Sparkplug,
}
