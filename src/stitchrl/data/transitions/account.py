"""Says what was understood of a log."""

import numpy as np

from stitchrl.data.batch import Account
from stitchrl.data.cleaning.log import Log
from stitchrl.data.cleaning.roles import FLAG_ROLES, Term
from stitchrl.data.transitions.pairing import Pairing

MOST_COLUMNS_SHOWN = 64  # of one role


def account_of(log: Log, pairing: Pairing, transitions: int, lags: int) -> Account:
    dropped, notes, warnings = log.count - int(log.marks.complete.sum()), list(dict.fromkeys(log.notes)), []
    if dropped:
        where = ", ".join(f"{count:,} in {name!r}" for name, count in list(log.missing.items())[:8])
        warnings.append(f"Dropped {dropped:,} of {log.count:,} rows for missing or infinite values: {where}.")
    if pairing.gaps:
        notes.append(f"No pair was made across {pairing.gaps:,} gap(s) or repeats in time.")
    if lags:
        notes.append(f"The state also holds the last {lags} state(s) and action(s).")
    table = []
    for role, terms in log.terms.items():
        shown = role + " (by its name)" * (role in log.guessed)
        table += [[term.name, shown, _range(log, role, term)] for term in terms[:MOST_COLUMNS_SHOWN]]
        if len(terms) > MOST_COLUMNS_SHOWN:
            table.append([f"and {len(terms) - MOST_COLUMNS_SHOWN} more", shown, ""])
    return Account(log.count, pairing.episodes, transitions, dropped, table, notes, warnings)


def _range(log: Log, role: str, term: Term) -> str:
    if role == "episode":
        return f"{np.nanmax(log.labels[role]) + 1:,.0f} different values"
    values = log.labels[role] if role == "time" else log.value(term)
    if role in FLAG_ROLES:
        return f"set on {np.count_nonzero(values == 1):,} rows"
    kept = log.marks.complete & np.isfinite(values)
    values = values if kept.all() else values[kept]
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    if role == "time":
        return f"spans {high - low:.6g}"
    return f"constant at {low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def why_empty(log: Log, pairing: Pairing, lags: int) -> str:
    causes = [f"{count:,} lack {name!r}" for name, count in log.missing.items()]
    causes += [f"they make {pairing.episodes:,} episode(s)"]
    causes += [f"{pairing.gaps:,} steps are gaps or repeats in time"] * bool(pairing.gaps)
    needed = lags + 1 + (not log.terms["next_state"])
    return (
        f"no transitions come out of its {log.count:,} row(s): {', '.join(causes)}. "
        f"A transition needs {needed} complete consecutive row(s) of one episode"
    )
