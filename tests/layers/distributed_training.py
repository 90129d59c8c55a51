"""One of two ranks that train both layers under DistributedDataParallel. Arguments: the rank, a shared folder."""

import copy
import os
import socket
import sys
from pathlib import Path

import torch
from torch import distributed, nn

from lddmm_torch.layers.flow import FlowLayer
from lddmm_torch.layers.registration import RegistrationLayer


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = nn.Conv2d(2, 2, 3, padding=1)
        self.flow, self.registration = FlowLayer(), RegistrationLayer(iterations=3, amplitude=0.2)

    def forward(self, pair):
        flow = self.flow(pair[:, 1:], self.network(pair))
        return self.registration(pair[:, :1], flow.warped)


def gradients(model, pair):
    for _ in range(2):
        model.zero_grad()
        flow = model(pair)
        (flow.energy.sum() + flow.warped.square().sum()).backward()
    return [parameter.grad for parameter in model.parameters()]


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    os.environ["GLOO_SOCKET_IFNAME"] = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    distributed.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    torch.manual_seed(0)
    model, pair = Model(), torch.rand(2, 1, 2, 12, 12)[rank]
    results = {
        "own": gradients(copy.deepcopy(model), pair),
        "shared": gradients(nn.parallel.DistributedDataParallel(model), pair),
        "noise": model.flow(pair, 0 * pair).displacement,
    }
    torch.save(results, folder / f"{rank}.pt")
    distributed.destroy_process_group()
