"""Bytes received and facets handled on each rank, by one search, energy, gradient and Hessian, and by the check."""

import numpy as np
from common import WORLD, report
from sheets import sheets

import cn_dolfinx as cn
from cn_dolfinx.injectivity.boundary import own_boundary
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.search import exchange
from cn_dolfinx.spaces.deformation import Deformation


def kilobytes(work):
    exchange.received.clear()
    work()
    each = np.array(WORLD.allgather(exchange.received.total())) / 1e3
    return f"{each.mean():.0f} / {each.max():.0f}"


m = sheets(3, 40, WORLD)
term, check = kilobytes(m.evaluate), kilobytes(lambda: cn.check_injectivity(m.y))
share = Share(WORLD, own_boundary(Deformation(m.y)))
own, held, pairs = np.array(WORLD.allgather([len(share.ids), len(share.near_ids), share.pairs.shape[1]])).T
m.sink()
fault = kilobytes(lambda: cn.check_injectivity(m.y))
report(
    f"{WORLD.size} ranks, {m.facets} facets: own {own.min()} to {own.max()}, with neighbours up to {held.max()}; "
    f"near pairs {pairs.min()} to {pairs.max()}; kB received, mean / most: term {term}, check {check}, "
    f"check of an overlap {fault}"
)
