"""A clean log, and the disguises that historians and loggers put on it."""

import numpy as np
import pandas as pd

from stitchrl import read_batch

KEYS = {"state": "temp", "action": "heat", "cost": "temp"}
START = pd.Timestamp("2025-03-04 08:00:00")


def room(rows=60, period="1min", seed=0, start=START, level=20.0, hold=1):
    rng = np.random.default_rng(seed)
    heat = np.repeat(np.cumsum(rng.integers(1, 100, rows)) % 101, hold)[:rows]
    temp = [level]
    for power in heat[:-1]:
        temp.append(round(temp[-1] + 0.1 * (level - 3 - temp[-1]) + 0.012 * power + rng.normal(0, 0.02), 3))
    return pd.DataFrame({"time": pd.date_range(start, periods=rows, freq=period), "temp": temp, "heat": heat})


def triples(batch):
    return [tuple(row) for row in np.hstack([batch.states, batch.actions, batch.next_states]).tolist()]


def pairs_of(frame, without=()):
    """By a plain loop. `without` are rows whose readings are lost."""
    rows = frame[["temp", "heat"]].to_numpy(float).tolist()
    return [(*rows[i], rows[i + 1][0]) for i in range(len(rows) - 1) if not {i, i + 1} & set(without)]


def saved(folder, content, **options):
    path = folder / "log.csv"
    path.write_text(content if isinstance(content, str) else content.to_csv(index=False, **options), encoding="utf-8")
    return path


def read(folder, content, **keys):
    return read_batch(saved(folder, content), **KEYS | keys)


def said(batch):
    return " ".join(batch.account.notes + batch.account.warnings)


def lengthened(frame, **options):
    others = [name for name in frame if name not in ("temp", "heat")]
    return frame.melt(others, ["temp", "heat"], "tag", "value", **options)


def put(frame, column, cells):
    frame = frame.astype({column: object})
    for row, cell in cells.items():
        frame.loc[row, column] = cell
    return frame
