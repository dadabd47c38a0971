"""Hosts, a broker, a collector and a `Fleet`, a second at a time, with no I/O. Only the two `Belief`s are real.

Messages are delayed on their way. At a break, those on their way to the `Fleet` are dropped. Those on their way to the
collector, and the last that it did receive, are dropped or come again up to 40 s later, in any order and up to twice.
"""

import math
from collections import deque
from functools import cache

from msgspec.structs import replace

from idlecast.fleet.belief import Belief, Delivery, withdrawn
from idlecast.fleet.view import CONDITIONS, FleetView
from idlecast.protocol.messages import FORECAST_LIFE_S, PUBLISH_EVERY_S, Run
from idlecast.protocol.standing import Standing
from idlecast.runtime.settings import DEFAULT_KEEPALIVE_S, LONGEST_RETRY_S
from tests.collector.support import NOW, status
from tests.support.messages import sample_forecast

WILL_AFTER_S = 30
LONGEST_DELAY_S = 3
_template = cache(sample_forecast)


class Host:
    def __init__(self, world, name):
        self.world, self.name = world, name
        self.state, self.run, self.connects_at, self.published_at = "idle", None, world.now, 0
        self.last_free_at = world.now

    def become(self, state):
        """`dead` is a killed agent, and `dark` a power cut, which the broker takes a while to notice."""
        self.state = state
        if state in ("dead", "dark"):
            self.lose_link(WILL_AFTER_S if state == "dark" else 0, back_after_s=0)
        elif self.run:
            self.announce()

    def lose_link(self, will_after_s, back_after_s):
        if self.run:
            self.world.wills.append((self.world.now + will_after_s, status("lost", self.name, self.run)))
        self.run, self.connects_at = None, self.world.now + back_after_s

    def announce(self):
        name = "paused" if self.state == "paused" else "online"
        self.world.publish(self.name, "status", status(name, self.name, self.run))
        self.forecast()

    def forecast(self):
        now = self.published_at = self.world.now
        forecast = None
        if self.state != "paused":
            template = _template(self.name, NOW)
            dates = {"issued_at": now, "expires_at": now + FORECAST_LIFE_S}
            forecast = replace(template, run=self.run, now=replace(template.now, state=self.state), **dates)
        self.world.publish(self.name, "forecast", forecast)

    def tick(self):
        world = self.world
        if self.state == "idle":
            self.last_free_at = world.now
        if self.run and world.now - self.published_at >= PUBLISH_EVERY_S:
            self.forecast()
        elif not self.run and self.state not in ("dead", "dark") and world.is_up and world.now >= self.connects_at:
            self.run = Run(f"run-{world.now}", world.now * 1000)
            self.announce()


class Reader:
    def __init__(self, world, calls_roll):
        self.world, self.calls_roll = world, calls_roll
        self.view = FleetView(lambda: world.now)
        self.belief = Belief(self.view, lambda: world.now, DEFAULT_KEEPALIVE_S, calls_roll=calls_roll)
        self.is_connected, self.connects_at = False, world.now
        self.on_its_way, self.received, self.comes_again, self.forecasts = deque(), deque(maxlen=6), [], {}

    def offers(self):
        conditions = self.view.conditions(self.world.now)
        return {host for host, row in self.view.rows.items() if CONDITIONS[conditions[row]] == "idle"}

    def send(self, host, leaf, message, delivery=Delivery.FIRST):
        if self.is_connected or self.calls_roll:
            due_at = self.world.now + self.world.dice.choice((0, 0, 0, 1, LONGEST_DELAY_S))
            self.on_its_way.append((due_at, (host, leaf, message), delivery))

    def lose_link(self, back_after_s):
        dice = self.world.dice
        self.connects_at = self.world.now + back_after_s
        self.belief.disconnected("the connection was lost")
        if self.calls_roll and dice.random() < 0.5:  # it restarts, and has only its stored view
            self.belief = Belief(self.view, lambda: self.world.now, DEFAULT_KEEPALIVE_S, calls_roll=True)
        if self.is_connected:
            unread = [letter for _, letter, _ in self.on_its_way if letter[1] != "marker"]
            for letter in [*self.received, *unread] if self.calls_roll else ():
                self.comes_again += [(self.world.now + dice.uniform(0, 40), letter) for _ in range(dice.randrange(3))]
            self.on_its_way.clear()
        self.is_connected = False

    def tick(self):
        world = self.world
        if not self.is_connected and world.is_up and world.now >= self.connects_at:
            self._connect()
        if not self.is_connected:
            return
        if world.now % (DEFAULT_KEEPALIVE_S // 4) == 0:
            self.send("", "marker", world.now)
        while self.on_its_way and self.on_its_way[0][0] <= world.now:
            _, letter, delivery = self.on_its_way.popleft()
            self._receive(*letter, delivery)
        self._receive_again()
        for host in self.belief.advance():
            world.publish(host, "forecast", withdrawn(self.forecasts[host]) if self.view.issued_at(host) else None)
            world.ask(host)
        for host in self.belief.next_to_ask(200):
            world.ask(host)

    def _receive_again(self):
        for again in [again for again in self.comes_again if again[0] <= self.world.now]:
            self.comes_again.remove(again)
            self._receive(*again[1], Delivery.AGAIN)

    def _connect(self):
        queued, self.on_its_way = self.on_its_way, deque()
        self.is_connected = True
        self._receive_again()  # a session's messages do not wait for the answer to the subscription
        self.belief.connected()
        for (host, leaf), message in self.world.dice.sample([*self.world.retained.items()], len(self.world.retained)):
            if leaf != "standing" or not self.calls_roll:
                self.send(host, leaf, message, Delivery.RETAINED)
        self.on_its_way += queued
        self.send("", "marker", self.world.now)
        if self.calls_roll:
            self.world.repeat_standings()

    def _receive(self, host, leaf, message, delivery):
        belief = self.belief
        if leaf == "marker":
            belief.saw_all_until(message)
            belief.caught_up()
        elif leaf == "standing":
            belief.take_standing(host, message, delivery)
        else:
            if delivery is Delivery.FIRST:
                self.received.append((host, leaf, message))
            if leaf == "status":
                belief.take_status(message, delivery)
            elif message is None:
                belief.take_cleared_forecast(host, delivery)
            elif believed := belief.take_forecast(message, delivery):
                self.forecasts[host] = believed


class World:
    def __init__(self, dice, names):
        self.dice, self.now, self.up_at = dice, NOW, NOW
        self.retained, self.wills, self.held, self.unsaved = {}, [], set(), deque(maxlen=50)
        self.hosts = {name: Host(self, name) for name in names}
        self.collector, self.fleet = Reader(self, calls_roll=True), Reader(self, calls_roll=False)

    @property
    def is_up(self):
        return self.now >= self.up_at

    def publish(self, host, leaf, message):
        self.unsaved.append((self.now, (host, leaf), self.retained.get((host, leaf))))
        self.retained[host, leaf] = message
        if message is None:
            del self.retained[host, leaf]
        self.fleet.send(host, leaf, message)
        if leaf != "standing":
            self.collector.send(host, leaf, message)

    def ask(self, name):
        if self.hosts[name].run:
            self.hosts[name].announce()

    def toggle_hold(self, name):
        self.held ^= {name}
        standing = Standing(host=name, held=True) if name in self.held else None
        self.collector.belief.take_standing(name, standing, Delivery.FIRST)
        if self.collector.is_connected:
            self.publish(name, "standing", standing)

    def repeat_standings(self):
        for name in self.hosts:
            self.publish(name, "standing", self.collector.view.standings.get(name))

    def stop_broker(self, for_s, loses_last_s):
        """It forgets its wills, and what it had not saved. Each agent is somewhere in its backoff when it returns."""
        self.up_at = self.now + for_s
        for host in self.hosts.values():
            host.lose_link(0, for_s + self.dice.uniform(0, min(2 * for_s, LONGEST_RETRY_S)))
        self.wills.clear()
        for reader in (self.collector, self.fleet):
            reader.lose_link(for_s + self.dice.uniform(0, 5))
        while self.unsaved and self.unsaved[-1][0] > self.now - loses_last_s:
            _, topic, before = self.unsaved.pop()
            self.retained = {key: value for key, value in (self.retained | {topic: before}).items() if value}
        self.unsaved.clear()
        if loses_last_s == math.inf:
            self.retained.clear()
            self.collector.on_its_way.clear()
            self.collector.comes_again.clear()

    def tick(self):
        self.now += 1
        for will in [will for will in self.wills if will[0] <= self.now]:
            self.wills.remove(will)
            self.publish(will[1].host, "status", will[1])
        for part in (*self.hosts.values(), self.collector, self.fleet):
            part.tick()
