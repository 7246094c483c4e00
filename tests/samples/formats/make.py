"""Writes the samples beside this file with the real libraries: d3rlpy 2.8.1 and Minari 0.5.4."""

import os
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
LENGTHS, TERMINATED = (3, 1, 2), (False, True, True)


def episodes():
    """Observations count up from 100 times the episode's number; the action and reward follow from them."""
    for number, (steps, terminated) in enumerate(zip(LENGTHS, TERMINATED, strict=True)):
        clock = 100.0 * number + np.arange(steps + 1)
        yield np.column_stack([clock, -clock]), clock[:-1, None] + 0.5, clock[:-1] + 0.25, terminated


if __name__ == "__main__":
    os.environ["MINARI_DATASETS_PATH"] = str(HERE)
    import d3rlpy.dataset as d3
    import minari
    from gymnasium.spaces import Box, Dict
    from minari.data_collector import EpisodeBuffer

    with (HERE / "d3rlpy2.h5").open("w+b") as file:
        d3.dump([d3.Episode(x[:-1], u, r[:, None], ended) for x, u, r, ended in episodes()], file)
    for storage in ("hdf5", "arrow"):
        buffers = []
        for x, u, r, ended in episodes():
            last = np.arange(len(r)) == len(r) - 1
            parts = {"a": x[:, :1], "b": x[:, 1:]}
            flags = {"terminations": last & ended, "truncations": last & (not ended)}
            buffers.append(EpisodeBuffer(observations=parts, actions=u, rewards=r, **flags))
        line = Box(-1e3, 1e3, (1,), np.float64)
        spaces = {"observation_space": Dict(a=line, b=line), "action_space": line}
        minari.create_dataset_from_buffers(f"minari_{storage}-v0", buffers, data_format=storage, **spaces)
