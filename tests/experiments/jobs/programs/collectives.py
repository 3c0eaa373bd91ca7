"""Runs each collective once, and prints what the kernel says that each other rank sent to this one.

Given a folder, it leaves there the profiler's trace of those on the whole group.
"""

import hashlib
import json
import os
import re
import subprocess
import sys
from collections import Counter

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.nn.parallel import DistributedDataParallel

torch.set_num_threads(1)
dist.init_process_group("gloo")
rank, n, hosts = dist.get_rank(), dist.get_world_size(), os.environ["COFAIR_HOSTS"].split()
torch.manual_seed(rank)
digest, own_hook_calls = hashlib.sha256(), []


def received():
    shown = subprocess.run(["ss", "-tinHO", "state", "established"], capture_output=True, text=True).stdout
    total = Counter()
    for peer, count in re.findall(r":\d+ +\S*?(10\.[\d.]+)\]?:\d+ .*?bytes_received:(\d+)", shown):
        total[hosts.index(peer)] += int(count)
    return total


def step(name, collective, *results):
    before = received()
    dist.barrier()
    collective()
    dist.barrier()
    print(json.dumps({"step": name, "rank": rank, "from": received() - before}))
    for tensor in results:
        digest.update(tensor.detach().numpy().tobytes())


def own_hook(state, bucket):
    own_hook_calls.append(bucket.index())
    return fp16_compress_hook(state, bucket)


def train(model):
    model(torch.randn(4, 300)).sum().backward()
    digest.update(model.module.weight.grad.numpy().tobytes())


piece, whole, pieces = torch.randn(30_000), torch.randn(30_000 * n), [torch.randn(30_000) for _ in range(n)]
if profiler := sys.argv[1:] and torch.profiler.profile(record_shapes=True):
    profiler.start()
step("all_reduce", lambda: dist.all_reduce(whole, async_op=True).wait(), whole)
step("broadcast", lambda: dist.broadcast(whole, 1), whole)
step("reduce", lambda: dist.reduce(whole.clone(), 2))
step("all_gather", lambda: dist.all_gather(pieces, piece), *pieces)
step("all_gather", lambda: dist.all_gather_into_tensor(whole, piece), whole)
step("reduce_scatter", lambda: dist.reduce_scatter(piece, pieces), piece)
step("reduce_scatter", lambda: dist.reduce_scatter_tensor(piece, whole), piece)
step("gather", lambda: dist.gather(piece, pieces if rank == 1 else None, 1), *pieces)
step("scatter", lambda: dist.scatter(piece, pieces if rank == 2 else None, 2), piece)
step("all_to_all", lambda: dist.all_to_all_single(whole, torch.randn(30_000 * n)), whole)
out, into = [10_000 * (1 + rank + 2 * k) for k in range(n)], [10_000 * (1 + k + 2 * rank) for k in range(n)]
uneven = torch.empty(sum(into))
step("all_to_all", lambda: dist.all_to_all_single(uneven, torch.randn(sum(out)), into, out), uneven)
if profiler:
    profiler.stop()
    profiler.export_chrome_trace(f"{sys.argv[1]}/{rank}.json")
pair = dist.new_group([0, 2])
step("all_reduce", lambda: rank in (0, 2) and dist.all_reduce(piece, group=pair), piece)

models = []
for hook in (None, own_hook):
    step("broadcast", lambda: models.append(DistributedDataParallel(torch.nn.Linear(300, 300))))
    if hook:
        models[-1].register_comm_hook(None, hook)
    step("all_reduce", lambda: train(models[-1]))
print(json.dumps({"rank": rank, "digest": digest.hexdigest(), "own_hook_calls": len(own_hook_calls)}))
dist.destroy_process_group()
