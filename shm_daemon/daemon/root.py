"""The network process: it routes raw payloads to the workers, and their reports to the store and the broker."""

import asyncio
import logging
import time
from collections.abc import Callable

from shm_daemon.config.shards import Shard, owner, share_of
from shm_daemon.config.site import Config, census
from shm_daemon.daemon.collector import ReportCollector, take_up
from shm_daemon.daemon.dispatcher import Dispatcher
from shm_daemon.daemon.display import Display
from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.handover import Handover
from shm_daemon.daemon.overload import LoopLoad, OverloadAlert, OverloadController
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.state_folder import StateFolder
from shm_daemon.daemon.state_lost import STATE_LOST, StateLostAlert
from shm_daemon.daemon.status_publisher import StatusPublisher
from shm_daemon.daemon.store_writer import StoreWriter
from shm_daemon.daemon.workers import Worker, divide
from shm_daemon.model.work import Answer, Command, FaultCounts
from shm_daemon.mqtt.client import MqttClient
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.readers.payloads.routing import TopicRoutes
from shm_daemon.status import status_socket
from shm_daemon.status.live_state import DaemonHealth
from shm_daemon.util.errors import InputError
from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import race, usable_cores
from shm_daemon.util.text import listing, suggestion
from shm_daemon.worker.protocol import Report

log = logging.getLogger(__name__)

# On a stop, the workers, the broker and the store each get this long to take what is left.
STOP_GRACE_S = 3.0
# How often the site's own alerts are judged.
TICK_S = 0.5
# A worker that fails once is replaced unnoticed. One that keeps failing leaves its cables unwatched.
FAILURES_TO_ALERT = 3
# The windows of more cables than this, if they ended together, would keep a small computer busy for over a second.
MAX_CABLES_IN_STEP = 64


class Daemon:
    """``config`` is the whole site's. ``share`` is the part of it that this daemon has, which a ``shard`` narrows."""

    def __init__(self, config: Config, shard: Shard | None = None) -> None:
        self.config = config
        self.shard = shard
        self.share = share = share_of(config, shard)
        self.governor = OverloadController()
        self.reload_refused = False
        self._routes = TopicRoutes(share)
        self._throttle = Throttle(log)
        self._faults = FaultCounts()
        self._outbox = Outbox(self._faults)
        self._ledger = StateCache(self._outbox, keeps_history=config.state_dir is not None)
        self._site_alerts = SiteAlerts(config.site, self._ledger, shard)
        self._overload = OverloadAlert(self.governor, self._site_alerts)
        self._loop_load = LoopLoad(TICK_S)
        self._silences = GatewayInhibitor(self._ledger, self._site_alerts)
        self._losses = StateLostAlert(config.site, self._ledger)
        self._collector = ReportCollector(self._ledger, self._silences, self._losses)
        self._intake = Dispatcher(self._faults, send=lambda message: self._link.send(message))
        status = StatusPublisher(config.site, self._faults, self.governor, shard)
        on_sample, on_leftover = self._intake.take, self._site_alerts.take_leftover
        notes, on_loss = self._ledger.site, self._intake.note_lost_connection
        self._link: MqttClient = MqttClient(
            share, self._routes, on_sample, on_leftover, self._outbox, status, notes, on_loss
        )
        self._folder: StateFolder | None = None
        if share.state_dir:
            keeper = StoreWriter(share.state_dir, config.store, self._ledger, self._outbox, self._site_alerts)
            self._folder = StateFolder(share.state_dir, keeper, self._ledger, self._obey)
        self._display = Display(share, shard, self._vitals, self._spectrum)
        self._group = asyncio.TaskGroup()
        self._workers: dict[Worker, asyncio.Task[None]] = {}
        self._owners: dict[str, Worker] = {}
        self._devices: set[str] = set()
        self._running = False

    async def run(self, stop: asyncio.Event, on_ready: Callable[[], None] = lambda: None) -> None:
        """Monitor until ``stop`` is set, then hand over what can be handed over promptly.

        It also returns if a store that could not be read at the start turns up. A new daemon can then begin from it.
        """
        try:
            if self._folder:
                await self._folder.open(Handover(self.config, self.share, self.shard))
            else:
                log.warning("no state_dir is configured: a restart loses baselines, open alerts and waiting messages")
            self._display.configure(self.share)
            async with self._group:
                await self._monitor(stop, on_ready)
        finally:
            await self._display.close()
            if self._folder:
                await self._folder.close()
        payloads = sum(len(worker.inbox) for worker in self._workers)
        if payloads or self._outbox:
            log.warning("%d payload(s) were not processed and %d message(s) not delivered", payloads, len(self._outbox))

    def reconfigure(self, config: Config) -> None:
        """Go on under another configuration, or raise InputError and change nothing."""
        for key in ("site", "state_dir"):
            if getattr(config, key) != getattr(self.config, key):
                raise InputError(f"{key}: changing it takes a restart")
        share = share_of(config, self.shard)
        routes = TopicRoutes(share)
        if self._running:
            self._display.configure(share)
        self.config, self.share, self._routes = config, share, routes
        self._link.reconfigure(share, self._routes)
        if self._folder:
            self._folder.keeper.limits = config.store
        if self._running:
            self._share_out()

    def progress(self) -> dict[object, int]:
        return {worker: worker.progress for worker in self._workers}

    async def _monitor(self, stop: asyncio.Event, on_ready: Callable[[], None]) -> None:
        self._silences.restore(time.monotonic())
        self._running = True
        self._share_out()
        link = self._group.create_task(self._link.run())
        folder = [self._group.create_task(self._folder.run())] if self._folder else []
        on_ready()
        found = self._folder.keeper.found_state if self._folder else asyncio.Event()
        await race(stop.wait(), found.wait(), self._judge_site(), self._give_status())

        log.info("starting again, from the store that has turned up" if found.is_set() else "stopping")
        self._running = False
        self._intake.close()
        for worker in self._workers:
            worker.finish()
        await self._display.close()
        await _wind_down(list(self._workers.values()))
        if found.is_set():
            for cable in (*self._owners, None):
                self._ledger.close(self._ledger.open_alerts(cable), "the daemon is starting again from its store")
        self._outbox.close()
        await _wind_down([link], STOP_GRACE_S if self._link.connected else 0)
        if self._folder:
            self._folder.keeper.finish()
        await _wind_down(folder)

    def _share_out(self) -> None:
        config, workers = self.share, list(self._workers)
        take_up(self._ledger, config.members)
        shares = divide(config, usable_cores(), [worker.config for worker in workers])
        # By the whole site, so that shards end their windows where one daemon would.
        spread = len(self.config.members) > MAX_CABLES_IN_STEP
        for worker, share in zip(workers, shares, strict=False):
            worker.spread = spread
            worker.reconfigure(share)
        for share in shares[len(workers) :]:
            worker = Worker(share, self._ledger.snapshots.items, self._faults, self._collect)
            worker.spread = spread
            self._workers[worker] = self._group.create_task(worker.run())
        self._owners = {member.id: worker for worker in self._workers for member in worker.config.members}
        self._devices = {config.source(sensor).device for member in self.config.members for sensor in member.sensors}
        self._intake.connect(self._routes, {cable: worker.inbox for cable, worker in self._owners.items()})
        self._collector.configure(config)
        whose = f"{config.site}, shard {self.shard}" if self.shard else config.site
        log.info("site %s: %s on %d worker(s)", whose, census(config.members), len(self._workers))

    def _collect(self, report: Report) -> None:
        self._faults.update(report.faults)
        if strangers := report.strangers - self._devices:
            self._throttle.warning(
                "strangers", f"no sensor is configured for the device(s) {listing(sorted(strangers))}"
            )
        for result in self._collector.collect(report, time.monotonic()):
            self._display.note(result, self._owners[result.cable].reached)
        self._display.board.note_rules(report.rules)
        if self._folder:
            for file in report.captures:
                self._folder.save(file)

    async def _obey(self, command: Command) -> Answer:
        if command.cable not in self._owners:
            cables = [member.id for member in self.config.members]
            if self.shard and command.cable in cables:
                return Answer("elsewhere", f"{command.cable} belongs to shard {owner(command.cable, self.shard.count)}")
            kind, advice = "cable" + " or structure" * bool(self.config.structures), suggestion(command.cable, cables)
            return Answer("refused", f"the running daemon has no {kind} {command.cable!r}; {advice}")
        if command.rule == STATE_LOST:
            return self._losses.obey(command)
        return await self._owners[command.cable].command(command)

    async def _spectrum(self, cable: str) -> bytes | None:
        return await self._owners[cable].spectrum(cable) if cable in self._owners else None

    def _vitals(self) -> DaemonHealth:
        faults: dict[str, int] = dict(self._faults.items())
        alerts, shard = self._ledger.all_open_alerts(), str(self.shard) if self.shard else None
        problems = self._link.problems
        if self.reload_refused:
            problems.append("the configuration file was refused at the last reload, so the old one is in force")
        return DaemonHealth(
            self._link.connected, self.governor.lag_s, len(self._outbox), faults, alerts, shard, problems
        )

    async def _give_status(self) -> None:
        """Never returns."""
        if (folder := self._folder) and self.share.state_dir:
            await status_socket.serve(self.share.state_dir, self._display.board, lambda: folder.keeper.has_folder)
        await asyncio.Future()

    async def _judge_site(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            self._silences.tick(time.monotonic(), self._link.connected)
            self._silences.save()
            self._govern(time.monotonic())
            failures = {worker: worker.recent_failures() for worker in self._workers}
            failing = [worker for worker, count in failures.items() if count >= FAILURES_TO_ALERT]
            if members := [member for worker in failing for member in worker.config.members]:
                message = f"a worker keeps dying or hanging, so {census(members)} cannot be watched reliably"
                self._site_alerts.fire("worker_failed", message, len(members))
            elif not any(failures.values()) and all(worker.progress for worker in self._workers):
                self._site_alerts.resolve("worker_failed", "the workers are running")

    def _govern(self, now: float) -> None:
        self.governor.judge(now, [worker.strain(now) for worker in self._workers], self._link.echo.lag_s)
        for worker in self._workers:
            worker.hop_factor = self.governor.hop_factor
        self._loop_load.update(now, self._link.reading_s)
        dropped = sum(worker.inbox.dropped for worker in self._workers)
        self._overload.update(now, dropped, self._outbox.result_wait_s, self._loop_load.saturated)


async def _wind_down(tasks: list[asyncio.Task[None]], grace_s: float = STOP_GRACE_S) -> None:
    if tasks:
        await asyncio.wait(tasks, timeout=grace_s)
    for task in tasks:
        task.cancel()
