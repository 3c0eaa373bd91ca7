"""An ordinary DDP script, which knows nothing of cofair. It prints step times and a weights digest."""

import argparse
import hashlib
import statistics
import time

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--width", type=int, default=256, help="the model has width x width weights")
parser.add_argument("--steps", type=int, default=20)
parser.add_argument("--pause", type=float, default=0.0, help="seconds between steps, as for loading data")
args = parser.parse_args()

torch.set_num_threads(1)
dist.init_process_group("gloo")
torch.manual_seed(dist.get_rank())
start = time.perf_counter()
model = DistributedDataParallel(torch.nn.Linear(args.width, args.width, bias=False))

steps = []
for _ in range(args.steps):
    began, batch = time.perf_counter(), torch.randn(16, args.width)
    model.zero_grad()
    torch.nn.functional.mse_loss(model(batch), batch).backward()
    with torch.no_grad():
        for weights in model.parameters():
            weights -= 0.1 * weights.grad
    steps.append(time.perf_counter() - began)
    time.sleep(args.pause)

if dist.get_rank() == 0:
    seconds = time.perf_counter() - start
    digest = hashlib.sha256(repr(model.module.weight.tolist()).encode()).hexdigest()[:16]
    median, slowest = 1000 * statistics.median(steps), 1000 * max(steps)
    print(f"{seconds:.2f} s in all, median step {median:.1f} ms, slowest {slowest:.0f} ms, weights {digest}")
dist.destroy_process_group()
