"""The reader of each ``payload.format``. Their keys and defaults are in ``config.payload``."""

from collections.abc import Mapping

from shm_daemon.config.payload import FormatName
from shm_daemon.readers.payloads.beanair import BeanAir
from shm_daemon.readers.payloads.binary import Binary, BinaryRows
from shm_daemon.readers.payloads.cpsens import CpSens
from shm_daemon.readers.payloads.csijson import CsiJson
from shm_daemon.readers.payloads.influx import Influx
from shm_daemon.readers.payloads.json_rows import JsonRows
from shm_daemon.readers.payloads.json_runs import JsonRuns
from shm_daemon.readers.payloads.readings import Format
from shm_daemon.readers.payloads.sparkplug import Sparkplug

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
