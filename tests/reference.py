"""The plain versions of the orders and the simulator, which the fast ones must equal.

Lists and loops, with everything worked out afresh at every step. Nothing here calls the product.
"""

import copy
import math
from dataclasses import dataclass

TIE = 1e-9
AALOS = ("aalo", "aalo-jobs")


@dataclass(eq=False)
class Stream:
    links: tuple
    size: float
    left: float
    finish: float = 0.0


class Job:
    def __init__(self, coflow, capacity, phi):
        ports = len(capacity) // 2
        self.capacity, self.release, self.weight = capacity, coflow.release, coflow.weight
        self.streams = [Stream((s, ports + d), size, size, coflow.release) for s, d, size in coflow.flows]
        self.original = self.seconds()
        self.isolation = max(self.original.values())
        self.volume = sum(stream.size for stream in self.streams)
        self.urgency = (self.volume if phi == "volume" else 1.0) / self.isolation
        self.progress = 1.0
        self.arrival, self.compute, self.parents, self.family = coflow.release, coflow.compute, [], [self]

    def end(self):
        return max(stream.finish for stream in self.streams)

    def sent(self):
        return self.volume - sum(stream.left for stream in self.streams)

    def tail(self):
        children = [job for job in self.family if self in job.parents]
        return max((job.compute + job.isolation + job.tail() for job in children), default=0.0)

    def head(self):
        return self.compute + max((job.head() + job.isolation for job in self.parents), default=0.0)

    def family_isolation(self):
        """Its job's isolation time. Here a `Job` is a coflow, and its `family` the stages of its job."""
        busiest = max(per_link({s: s.size for j in self.family for s in j.streams}, self.capacity).values())
        return max(busiest, *(job.head() + job.isolation for job in self.family))

    def live(self):
        return [stream for stream in self.streams if stream.left > 0]

    def seconds(self):
        """The seconds of work left on each link that it still uses."""
        return per_link({stream: stream.left for stream in self.live()}, self.capacity)

    def bottleneck(self):
        return max(self.seconds().values())


def jobs_of(workload, phi="plain"):
    capacity = workload.fabric.capacity.tolist()
    coflows = workload.coflows()
    jobs = {coflow.id: Job(coflow, capacity, phi) for coflow in coflows}
    for coflow in coflows:
        if coflow.job is not None:
            jobs[coflow.id].parents = [jobs[name] for name in coflow.after]
            jobs[coflow.id].family = [jobs[other.id] for other in coflows if other.job == coflow.job]
    return list(jobs.values())


def per_link(amounts, capacity):
    total = {}
    for stream, amount in amounts.items():
        for link in stream.links:
            total[link] = total.get(link, 0.0) + amount / capacity[link]
    return total


def by_key(jobs, key):
    """Smallest first; equals, up to rounding, in arrival order."""
    keys, ranked = {job: key(job) for job in jobs}, []
    while keys:
        least = min(keys.values())
        ranked.append(next(job for job in keys if keys[job] <= least + TIE * abs(least)))
        del keys[ranked[-1]]
    return ranked


def completions(order):
    """When each job ends if every link serves the order without a pause."""
    busy, ends = {}, []
    for job in order:
        work = job.seconds()
        for link, seconds in work.items():
            busy[link] = busy.get(link, 0.0) + seconds
        ends.append(max(busy[link] for link in work))
    return ends


def primal_slowdown(order, now=0.0):
    ends = completions(order)
    return max(job.urgency * (now - job.release + end) for job, end in zip(order, ends, strict=True))


def min_slowdown_now(jobs, now=0.0):
    """Sort by deadline, see what slowdown that order has, and repeat with it until it stops falling."""
    best = primal_slowdown(jobs, now)
    while True:
        lower = best * (1 - 1e-13)
        better = primal_slowdown(sorted(jobs, key=lambda job: job.release + lower / job.urgency), now)
        if better > lower:
            return best
        best = better


def primal_dual(jobs, deadline):
    work = {job: job.seconds() for job in jobs}
    weight = {job: job.weight for job in jobs}
    order = []
    while work:
        busy = {}
        for seconds in work.values():
            for link in seconds:
                busy[link] = busy.get(link, 0.0) + seconds[link]
        most = max(busy.values())
        pivot = min(link for link in busy if busy[link] >= most * (1 - TIE / 10))
        tail = [j for j in work if pivot in work[j] and all(busy[link] <= deadline(j) for link in work[j])]
        price = min(weight[job] / work[job][pivot] for job in tail)
        last = [job for job in tail if weight[job] / work[job][pivot] <= price * (1 + TIE)][-1]
        for job in tail:
            weight[job] -= price * work[job][pivot]
            if weight[job] <= job.weight * TIE:
                weight[job] = 0.0
        order.insert(0, last)
        del work[last]
    return order


def rank(name, jobs, now, multiple=1.0):
    if name == "cofair":
        target = multiple * min_slowdown_now(jobs, now) * (1 + TIE)
        return primal_dual(jobs, lambda job: target / job.urgency - (now - job.release))
    if name == "sincronia":
        return primal_dual(jobs, lambda job: math.inf)
    if name == "edd":
        target = min_slowdown_now(jobs, now)
        return by_key(jobs, lambda job: job.release + target / job.urgency)
    return by_key(jobs, Job.bottleneck) if name in ("sebf", "varys", "coflex") else jobs


def cofair_jobs(jobs, now, phi, peak):
    """The order, and the highest that the target has been."""

    def as_stage(job, slowed):
        stage, tail, isolation = copy.copy(job), job.tail(), job.family_isolation()
        factor = sum(other.volume for other in job.family) if phi == "volume" else 1.0
        stage.release, stage.urgency = job.arrival - (1 - slowed) * tail, factor / (isolation - slowed * tail)
        live = [other for other in jobs if other in job.family]
        left = len(live) + 1.25 * len(job.family) * max(other.tail() for other in live) / isolation
        longest = max(other.bottleneck() + other.tail() for other in live)
        stage.weight *= (job.bottleneck() + tail) / longest / left
        return stage

    peak = max(peak, min_slowdown_now([as_stage(job, 0.0) for job in jobs], now))
    stages = {as_stage(job, 0.1): job for job in jobs}
    target = max(peak, min_slowdown_now(list(stages), now)) * (1 + TIE)
    order = primal_dual(list(stages), lambda stage: target / stage.urgency - (now - stage.release))
    return [stages[stage] for stage in order], peak


def sincronia_jobs(jobs):
    wholes = {}
    for job in jobs:
        if job.family[0] not in wholes:
            whole = wholes[job.family[0]] = copy.copy(job)
            whole.stages = [other for other in jobs if other in job.family]
            whole.streams = [stream for stage in whole.stages for stream in stage.streams]
            whole.weight = sum(stage.weight for stage in whole.stages) / len(whole.stages)
    order = primal_dual(list(wholes.values()), lambda job: math.inf)
    return [stage for whole in order for stage in by_key(whole.stages, lambda stage: -stage.tail())]


class Switch:
    """Rates being handed out."""

    def __init__(self, jobs, capacity):
        self.capacity, self.free = capacity, list(capacity)
        self.rate = {stream: 0.0 for job in jobs for stream in job.live()}

    def room(self, link):
        return self.free[link] if self.free[link] > self.capacity[link] * TIE else 0.0

    def give(self, stream, rate):
        self.rate[stream] += rate
        for link in stream.links:
            self.free[link] -= rate

    def greedy(self, job):
        for stream in job.live():
            self.give(stream, min(map(self.room, stream.links)))

    def max_min(self, streams):
        while streams := [stream for stream in streams if all(map(self.room, stream.links))]:
            crowd = per_link(dict.fromkeys(streams, 1.0), self.free)
            for stream in streams:
                self.give(stream, 1 / max(crowd.values()))

    def madd(self, job):
        pace = min(self.room(link) / self.capacity[link] / work for link, work in job.seconds().items())
        for stream in job.live():
            self.give(stream, pace * stream.left)

    def drf(self, jobs, share=1.0):
        demand = {s: s.left / job.bottleneck() for job in jobs for s in job.live()}
        progress = share / max(per_link(demand, self.capacity).values())
        for stream in demand:
            self.give(stream, progress * demand[stream])

    def super_coflows(self, order):
        earlier = []
        for job in order:
            together = earlier + job.live()
            bottleneck = max(per_link({s: s.left for s in together}, self.capacity).values())
            for stream in job.live():
                due = sum(s.left for s in together if s.links == stream.links) / bottleneck
                due -= sum(self.rate[s] for s in earlier if s.links == stream.links)
                due *= stream.left / sum(s.left for s in job.live() if s.links == stream.links)
                self.give(stream, min(max(due, 0.0), *map(self.room, stream.links)))
            earlier = together


def drf_finish_times(jobs):
    """DRF, with every coflow keeping its shape: the order of Utopia."""
    left, finish, now = {job: job.isolation for job in jobs}, {}, 0.0
    while left:
        running = [job for job in left if job.release <= now]
        arrival = min((job.release for job in left if job.release > now), default=math.inf)
        links = {link for job in running for link in job.original}
        crowd = max((sum(j.original.get(k, 0) / j.isolation for j in running) for k in links), default=1.0)
        step = min([left[job] * crowd for job in running] + [arrival - now])
        now = arrival if step == arrival - now else now + step
        for job in running:
            left[job] -= step / crowd
            if left[job] <= job.isolation * TIE:
                finish[job] = now
                del left[job]
    return finish


def rates(name, order, capacity, allocation):
    switch = Switch(order, capacity)
    if name in ("drf", "hug", "coflex"):
        switch.drf(order, 0.5 if name == "coflex" else 1.0)
    if name in ("varys", "coflex"):
        for job in order:
            switch.madd(job)
    if name == "utopia":
        switch.super_coflows(order)
    if name in ("fair", "hug"):
        switch.max_min(list(switch.rate))
    elif name != "drf":
        greedy = name == "varys" or (allocation == "greedy" and name not in ("utopia", "coflex", *AALOS))
        for job in order:
            switch.greedy(job) if greedy else switch.max_min(job.live())
    return switch.rate


def simulate(workload, name, *, phi="plain", multiple=1.0, allocation="greedy", threshold=10 * 2**20):
    """Returns the jobs, with every stream's finish time and each job's static progress."""
    capacity, jobs = workload.fabric.capacity.tolist(), jobs_of(workload, phi)
    waiting, under_drf, peak = list(jobs), {}, 0.0
    limits = [threshold * 10**k for k in range(9)] + [math.inf]
    present, order, now = [], [], 0.0
    while waiting or present:
        changed = len(order) != len(present)
        for job in waiting:
            ends = [math.inf if parent.live() else parent.end() for parent in job.parents]
            job.release = max(ends, default=job.arrival) + job.compute
        arrived = [job for job in waiting if job.release <= now * (1 + 1e-12)]
        present, waiting = present + arrived, [job for job in waiting if job not in arrived]
        arrival = min((job.release for job in waiting), default=math.inf)
        for stream in (stream for job in arrived for stream in job.streams):
            stream.finish = now
        if not present:
            now = arrival
            continue
        if arrived and name == "cofair-jobs":
            order, peak = cofair_jobs(present, now, phi, peak)
        elif arrived and name == "sincronia-jobs":
            order = sincronia_jobs(present)
        elif arrived or name == "coflex" or (changed and name == "varys"):
            order = rank(name, present, now, multiple)
        order = [job for job in order if job in present]
        if name == "utopia":
            under_drf = (
                drf_finish_times([job for job in jobs if job not in waiting]) if arrived else under_drf
            )
            order = by_key(present, under_drf.get)
        quota = {}
        if name in AALOS:
            payers = {job: [job] if name == "aalo" else job.family for job in present}
            sent = {job: sum(map(Job.sent, payers[job])) for job in present}
            limit = {job: next(x for x in limits if sent[job] < x * (1 - 1e-8)) for job in present}
            first = {
                job: (job.arrival, jobs.index(job.family[0])) if name != "aalo" else () for job in present
            }
            order = sorted(present, key=lambda job: (limit[job], first[job]))
            quota = {job: limit[job] - sent[job] for job in present}

        rate = rates(name, order, capacity, allocation)
        step = min([s.left / rate[s] for s in rate if rate[s] > 0] + [arrival - now])
        for job in present:
            own = {stream: rate[stream] for stream in job.live()}
            for link, share in per_link(own, capacity).items():
                job.progress = min(job.progress, share * job.isolation / job.original[link])
            if quota and (speed := sum(rate.get(s, 0.0) for payer in payers[job] for s in payer.streams)):
                step = min(step, quota[job] / speed)
        now = arrival if step == arrival - now else now + step
        for stream in rate:
            stream.left -= rate[stream] * step
            if stream.left <= stream.size * TIE:
                stream.left, stream.finish = 0.0, now
        present = [job for job in present if job.live()]
    return jobs
