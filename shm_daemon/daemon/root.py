"""The daemon: names the parts of the network process, connects them, and starts and stops them in order.

broker ─► MqttClient ─► Dispatcher ─► WorkerPool ═► worker processes
              ▲                           │
              │                           ▼ reports
           Outbox ◄───── StateCache ◄─ ReportCollector ─► Display (page, metrics, status)
                          │     ▲         │ alerts
                          ▼     ├──── GatewayInhibitor
                    StoreWriter └──── SiteAlerts ◄─ OverloadAlert, WorkerPool, StoreWriter
"""

import asyncio
import logging
import time
from collections.abc import Callable

from shm_daemon.config.shards import Shard, shard_of, share_of
from shm_daemon.config.site import Config, count_members
from shm_daemon.daemon.collector import ReportCollector, take_up_saved_states
from shm_daemon.daemon.dispatcher import Dispatcher
from shm_daemon.daemon.display import Display
from shm_daemon.daemon.gateway_inhibitor import GatewayInhibitor
from shm_daemon.daemon.handover import Handover
from shm_daemon.daemon.overload import LoopLoad, OverloadAlert, OverloadController
from shm_daemon.daemon.pool import WorkerPool
from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.daemon.state_cache import StateCache
from shm_daemon.daemon.state_folder import StateFolder
from shm_daemon.daemon.state_lost import STATE_LOST, StateLostAlert
from shm_daemon.daemon.status_message import StatusMessages
from shm_daemon.daemon.store_writer import StoreWriter
from shm_daemon.model.work import Answer, Command, FaultCounts
from shm_daemon.mqtt.client import MqttClient
from shm_daemon.mqtt.outbox import Outbox
from shm_daemon.readers.payloads.routing import TopicRoutes
from shm_daemon.status.live_state import DaemonHealth
from shm_daemon.util.errors import InputError
from shm_daemon.util.logs import Throttle
from shm_daemon.util.tasks import race
from shm_daemon.util.text import listing, suggestion
from shm_daemon.worker.protocol import Report

log = logging.getLogger(__name__)

# On a stop, the workers, the broker and the store each get this long to take what is left.
STOP_GRACE_S = 3.0
# How often the site's own alerts are judged.
TICK_S = 0.5
# The windows of more cables than this, if they ended together, would keep a small computer busy for over a second.
MAX_CABLES_IN_STEP = 64


class Daemon:
    """One run of the network process.

    ``config`` is the whole site's. ``share`` is the part of it that this daemon has, which a ``shard`` narrows.
    """

    def __init__(self, config: Config, shard: Shard | None = None) -> None:
        self.config = config
        self.shard = shard
        self.share = share = share_of(config, shard)
        self.reload_refused = False
        self._running = False
        self._group = asyncio.TaskGroup()
        self._throttle = Throttle(log)
        self._faults = faults = FaultCounts()
        self._devices: set[str] = set()

        # The way out: all that is published or remembered goes through the cache.
        self._outbox = outbox = Outbox(faults)
        self._cache = cache = StateCache(outbox, keeps_history=config.state_dir is not None)
        site_alerts = SiteAlerts(config.site, cache, shard)
        self._inhibitor = GatewayInhibitor(cache, site_alerts)
        self._state_lost = StateLostAlert(config.site, cache)
        self._collector = ReportCollector(cache, self._inhibitor, self._state_lost)

        # The computing, and what is done when it falls behind.
        self._pool = WorkerPool(
            snapshots=cache.snapshots.items, faults=faults, site_alerts=site_alerts, on_report=self._on_report
        )
        self._overload = OverloadController()
        self._overload_alert = OverloadAlert(self._overload, site_alerts)
        self._loop_load = LoopLoad(TICK_S)

        # The way in.
        self._routes = TopicRoutes(share)
        self._dispatcher = Dispatcher(faults, send=lambda message: self._mqtt.send(message))
        self._mqtt: MqttClient = MqttClient(
            share,
            routes=self._routes,
            outbox=outbox,
            status=StatusMessages(config.site, faults, self._overload, shard),
            on_sample=self._dispatcher.dispatch,
            on_old_site_alert=site_alerts.end_if_unknown,
            on_disconnect=self._dispatcher.note_lost_connection,
            swap_subscriptions=cache.swap_subscriptions,
        )

        # What is optional: the web listener is within the display, and the rest needs a state_dir.
        self._display = Display(share, shard, self._health, self._pool.spectrum)
        self._folder: StateFolder | None = None
        if share.state_dir:
            writer = StoreWriter(
                share.state_dir,
                config.store,
                cache=cache,
                outbox=outbox,
                site_alerts=site_alerts,
                on_states_lost=lambda: self._state_lost.note_damaged_store([each.id for each in self.share.members]),
            )
            self._folder = StateFolder(share.state_dir, store_writer=writer, cache=cache, obey=self._obey)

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
        payloads = sum(len(worker.queue) for worker in self._pool)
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
        self._mqtt.reconfigure(share, routes)
        if self._folder:
            self._folder.store_writer.limits = config.store
        if self._running:
            self._share_out()

    def progress(self) -> dict[object, int]:
        """For each worker, a count that grows while it is alive."""
        return {worker: worker.progress for worker in self._pool}

    async def _monitor(self, stop: asyncio.Event, on_ready: Callable[[], None]) -> None:
        folder = self._folder
        self._inhibitor.restore(time.monotonic())
        self._running = True
        self._share_out()
        mqtt_task = self._group.create_task(self._mqtt.run())
        folder_tasks = [self._group.create_task(folder.run())] if folder else []
        on_ready()

        found_state = folder.store_writer.found_state if folder else asyncio.Event()
        status_socket = [folder.serve_status(self._display.live_state)] if folder else []
        await race(stop.wait(), found_state.wait(), self._watch_site(), *status_socket)

        # The parts stop in the order in which data flow through them.
        log.info("starting again, from the store that has turned up" if found_state.is_set() else "stopping")
        self._running = False
        self._dispatcher.close()
        for worker in self._pool:
            worker.finish()
        await self._display.close()
        await _wind_down(self._pool.tasks)
        if found_state.is_set():
            for cable in (*self._pool.owners, None):
                self._cache.close(self._cache.open_alerts(cable), "the daemon is starting again from its store")
        self._outbox.close()
        await _wind_down([mqtt_task], STOP_GRACE_S if self._mqtt.connected else 0)
        if folder:
            folder.store_writer.finish()
        await _wind_down(folder_tasks)

    def _share_out(self) -> None:
        """Give each member to a worker, and route its sensors' topics there."""
        share = self.share
        take_up_saved_states(self._cache, share.members)
        # By the whole site, so that shards end their windows where one daemon would.
        self._pool.assign(share, self._group, spread=len(self.config.members) > MAX_CABLES_IN_STEP)
        self._devices = {share.source(sensor).device for member in self.config.members for sensor in member.sensors}
        self._dispatcher.connect(self._routes, {name: worker.queue for name, worker in self._pool.owners.items()})
        self._collector.configure(share)
        whose = f"{share.site}, shard {self.shard}" if self.shard else share.site
        log.info("site %s: %s on %d worker(s)", whose, count_members(share.members), len(self._pool))

    def _on_report(self, report: Report) -> None:
        self._faults.update(report.faults)
        if unknown := report.unknown_devices - self._devices:
            self._throttle.warning("devices", f"no sensor is configured for the device(s) {listing(sorted(unknown))}")
        # First, so that a fault in showing or capturing cannot cost an alert.
        results = self._collector.collect(report, time.monotonic())
        for result in results:
            self._display.note(result, self._pool.owners[result.cable].reached)
        self._display.live_state.note_rules(report.rules)
        if self._folder:
            for file in report.captures:
                self._folder.save_capture(file)

    async def _obey(self, command: Command) -> Answer:
        worker = self._pool.owners.get(command.cable)
        if worker is None:
            return self._refuse_unknown(command.cable)
        if command.rule == STATE_LOST:
            return self._state_lost.obey(command)
        return await worker.command(command)

    def _refuse_unknown(self, name: str) -> Answer:
        names = [member.id for member in self.config.members]
        if self.shard and name in names:
            return Answer("elsewhere", f"{name} belongs to shard {shard_of(name, self.shard.count)}")
        kind = "cable or structure" if self.config.structures else "cable"
        return Answer("refused", f"the running daemon has no {kind} {name!r}; {suggestion(name, names)}")

    def _health(self) -> DaemonHealth:
        problems = self._mqtt.problems
        if self.reload_refused:
            problems.append("the configuration file was refused at the last reload, so the old one is in force")
        return DaemonHealth(
            connected=self._mqtt.connected,
            lag_s=self._overload.lag_s,
            outbox=len(self._outbox),
            faults=dict(self._faults.items()),
            alerts=self._cache.all_open_alerts(),
            shard=str(self.shard) if self.shard else None,
            problems=problems,
        )

    async def _watch_site(self) -> None:
        """Keep the site's own alerts up to date. Never returns."""
        while True:
            await asyncio.sleep(TICK_S)
            self._inhibitor.tick(time.monotonic(), self._mqtt.connected)
            self._inhibitor.save()
            self._check_load(time.monotonic())
            self._pool.check_failures()

    def _check_load(self, now: float) -> None:
        self._overload.judge(now, [worker.load(now) for worker in self._pool], self._mqtt.lag_probe.lag_s)
        for worker in self._pool:
            worker.hop_factor = self._overload.hop_factor
        self._loop_load.update(now, self._mqtt.reading_s)
        self._overload_alert.update(
            now,
            dropped=sum(worker.queue.dropped for worker in self._pool),
            outbox_lag_s=self._outbox.result_wait_s,
            saturated=self._loop_load.saturated,
        )


async def _wind_down(tasks: list[asyncio.Task[None]], grace_s: float = STOP_GRACE_S) -> None:
    if tasks:
        await asyncio.wait(tasks, timeout=grace_s)
    for task in tasks:
        task.cancel()
