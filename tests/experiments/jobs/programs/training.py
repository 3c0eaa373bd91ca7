"""Trains a small model with DDP until it is ended, and prints when each step began and how long it took."""

import json
import time

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

torch.set_num_threads(1)
dist.init_process_group("gloo")
model = DistributedDataParallel(torch.nn.Linear(300, 300, bias=False))
while True:
    began = time.time()
    model.zero_grad()
    model(torch.randn(4, 300)).sum().backward()
    if dist.get_rank() == 0:
        print(json.dumps({"began": began, "seconds": time.time() - began}))
