"""What the tests run on two devices, where an array of rows cannot reach the host unnoticed."""

import json
import sys
from unittest import mock

import jax
import numpy as np
from builders import random_frames
from jax._src.array import ArrayImpl
from watch_kernels import watching

import jaxbehav as jb
from jaxbehav._inference import labeled
from jaxbehav._regression import poisson
from jaxbehav._rows.dataset import Dataset


def host_bytes(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray))


def crossing(work):
    """The bytes that go to the devices and come back, once the dataset has been uploaded."""
    count, put, value, upload = (
        {"up": 0, "down": 0},
        jax.device_put,
        ArrayImpl._value,
        Dataset._upload,
    )

    def putting(tree, *rest, **options):
        count["up"] += host_bytes(tree)
        return put(tree, *rest, **options)

    def calling(kernel, arguments):
        count["up"] += host_bytes(arguments)
        return kernel.jitted(*arguments)

    def fetching(array):
        count["down"] += array.nbytes
        return value.fget(array)

    def uploading(data, blocks):
        upload(data, blocks)
        count.update(up=0, down=0)

    with (
        mock.patch.object(jax, "device_put", putting),
        mock.patch.object(ArrayImpl, "_value", property(fetching)),
        mock.patch.object(Dataset, "_upload", uploading),
        watching(calling),
    ):
        work()
    return count


def traffic():
    """For each kind of fit, the bytes that cross for each further row of the tracks."""
    small, large = (random_frames(0, rows, 2) for rows in (300_000, 600_000))
    spline, tiles = (jb.Model(term("x", 6)) for term in (jb.Spline, jb.Tiles))

    def per_row(model):
        found = [crossing(lambda t=t: jb.fit(model, t, cluster="animal")) for t in (small, large)]
        return {way: (found[1][way] - found[0][way]) / 600_000 for way in ("up", "down")}

    with mock.patch.object(poisson, "is_faster_on_host", lambda *_: True):
        on_host = {"down": crossing(lambda: jb.fit(spline, small))["down"] / 600_000}
    return {"host": on_host, "spline": per_row(spline), "tiles": per_row(tiles)}


def plug_results(**options):
    tracks = random_frames(0, 4000, 2, dt=0.3, slope=0.5)
    options["likelihood"] = "first switch"
    fit = jb.fit(jb.Model(jb.Linear("x")), tracks, penalty=None, **options)
    results = fit.coefficients()[["estimate", "std_error"]].to_dict("list")
    if "precision" not in options:
        models = {"x": jb.Model(jb.Linear("x")), "time": jb.Model(jb.Linear("time"))}
        table = jb.compare(models, tracks, segment=60, splits=3, key=0, **options).table
        results |= {"best": table.index[0], "test": table.test.tolist()}
        results["check"] = jb.check(fit, tracks).p_value
    return results | {"converged": fit.converged}


def plug(folder):
    """The file in this folder is found as if it lay beside the other likelihoods."""
    labeled.__path__.append(folder)
    return {"float64": plug_results(), "float32": plug_results(precision="float32")}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    print(json.dumps({"traffic": traffic, "plug": plug}[sys.argv[1]](*sys.argv[2:])))
