"""The network process: it routes raw payloads to the workers, and their messages to the broker."""

import asyncio
import logging
import time

from shm_daemon.config.model import Config
from shm_daemon.formats.payloads import limits
from shm_daemon.service.batches import Delivery, Report
from shm_daemon.service.link import Link
from shm_daemon.service.logs import Throttle
from shm_daemon.service.outbox import Outbox
from shm_daemon.service.session import Message
from shm_daemon.service.status import Faults
from shm_daemon.service.workers import Worker, divide, usable_cores

log = logging.getLogger(__name__)

# On a stop, the workers and then the broker each get this long to take what is left.
STOP_GRACE_S = 2.0


class Daemon:
    def __init__(self, config: Config) -> None:
        self._faults = Faults()
        self._throttle = Throttle(log)
        self._outbox = Outbox(self._faults)
        self._workers = [Worker(share, self._faults, self._collect) for share in divide(config, usable_cores())]
        self._inboxes = {topic: worker.inbox for worker in self._workers for topic in worker.topics}
        self._link = Link(config, list(self._inboxes), self._route, self._outbox, self._faults)
        log.info("site %s: %d cable(s) on %d worker(s)", config.site, len(config.cables), len(self._workers))

    async def run(self, stop: asyncio.Event) -> None:
        """Monitor until ``stop`` is set, then hand over what can be handed over promptly."""
        async with asyncio.TaskGroup() as group:
            link = group.create_task(self._link.run())
            workers = [group.create_task(worker.run()) for worker in self._workers]
            await stop.wait()
            log.info("stopping")
            self._inboxes = {}
            for worker in self._workers:
                worker.finish()
            await self._wind_down(workers)
            self._outbox.close()
            await self._wind_down([link])
        payloads = sum(len(worker.inbox) for worker in self._workers)
        if payloads or self._outbox:
            log.warning("%d payload(s) were not processed and %d message(s) not delivered", payloads, len(self._outbox))

    async def _wind_down(self, tasks: list[asyncio.Task[None]]) -> None:
        """Without a broker, nothing that we might wait for could be published."""
        await asyncio.wait(tasks, timeout=STOP_GRACE_S if self._link.connected else 0)
        for task in tasks:
            task.cancel()

    def _route(self, message: Message) -> None:
        inbox = self._inboxes.get(message.topic)
        # A retained block is of unknown age and would pass for a sign of life. An empty payload only clears one.
        if inbox is None or message.retain or not message.payload:
            return
        try:
            limits.check_size(message.payload)
        except limits.PayloadError as error:
            self._faults["bad_payloads"] += 1
            self._throttle.warning(message.topic, f"bad payload on {message.topic}: {error}")
        else:
            inbox.put(Delivery(message.topic, message.payload, time.monotonic()))

    def _collect(self, report: Report) -> None:
        self._faults.update(report.faults)
        for outgoing in report.outgoing:
            if outgoing.alert:
                log.warning("%s", outgoing.alert)
            self._outbox.put(outgoing.message, alert=outgoing.alert is not None)
