"""Load a configuration file, or list everything that is wrong with it."""

from pathlib import Path

from pydantic import ValidationError

from shm_daemon.config.cables import CableConfig
from shm_daemon.config.conflicts import KeyPath, find_conflicts
from shm_daemon.config.document import Document, read_document
from shm_daemon.config.explain import explain
from shm_daemon.config.model import Config
from shm_daemon.errors import InputError
from shm_daemon.formats.names import printable, suggestion


def load_config(path: str | Path) -> Config:
    """Raises InputError with one line for each mistake, as ``file:line: key: cause``."""
    document = read_document(Path(path))
    mistakes = [(line, key, f"the key is given twice (see line {first})") for key, line, first in document.repeats]
    problems = list(find_conflicts(document.data))
    try:
        config = Config.model_validate(document.data, context={"folder": Path(path).absolute().parent})
    except ValidationError as error:
        problems += explain(error, Config)
    else:
        if not mistakes:
            return config
    for problem in problems:
        mistakes.append((document.line(problem.path), problem.path, problem.cause + _see(document, problem.other)))
    mistakes.sort(key=lambda mistake: mistake[0])
    raise InputError("\n".join(printable(f"{path}:{line}: {_spell(key)}{cause}") for line, key, cause in mistakes))


def find_cable(config: Config, cable_id: str) -> CableConfig:
    """The cable that ``--cable`` names."""
    cables = {cable.id: cable for cable in config.cables}
    if cable_id not in cables:
        raise InputError(f"--cable: the configuration has no cable {cable_id!r}; {suggestion(cable_id, cables)}")
    return cables[cable_id]


def _see(document: Document, other: KeyPath | None) -> str:
    return f" (see line {document.line(other)})" if other else ""


def _spell(path: KeyPath) -> str:
    spelled = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)
    return f"{spelled[1:]}: " if spelled else ""
