"""The peer of the 50-seed sweep: MCPN-SF on Hydra's joblib launcher, a NumPy scan, one `log_batch` a run."""

import time

import hydra
import numpy as np
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig

ConfigStore.instance().store("plain", {"seed": 0, "iterations": 500, "delta": 0.1, "uri": "sqlite:///mlflow.db"})


@hydra.main(config_name="plain", version_base="1.3")
def main(config: DictConfig) -> None:
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param

    rng, delta = np.random.default_rng(config.seed), config.delta
    x, u = (np.indices((14, 14)).reshape(2, -1) / 7) - 1
    noise = rng.uniform(-0.005, 0.005, len(x))
    following, costs = np.sinc(10 * (x + u + noise)), -np.exp(-(x**2 + u**2) / 2 + noise) / (2 * np.pi)

    def returns(theta: float) -> np.ndarray:
        used, totals = np.zeros(len(x), bool), np.zeros(3)
        for i in range(3):
            state = -1.0
            for t in range(20):
                distances = np.abs(x - state) + np.abs(u - theta * state)
                distances[used] = np.inf
                row = distances.argmin()
                used[row], state = True, following[row]
                totals[i] += 0.95**t * costs[row]
        return totals

    theta, hessian, history = 0.5, 1.0, []
    for t in range(1, config.iterations + 1):
        draw, here = rng.standard_normal(), returns(theta)
        history.append({"theta/0": theta, "cost": here.mean(), "variance": here.var(ddof=1), "lambda": 0.0})
        plus, minus = returns(theta + delta * draw).mean(), returns(theta - delta * draw).mean()
        hessian += ((draw**2 - 1) * (plus + minus) / delta**2 - hessian) / t
        theta = np.clip(theta - draw * (plus - minus) / (2 * delta) / max(hessian, 0.1) / t, 0, 1)

    client, now = MlflowClient(config.uri), int(time.time() * 1000)
    run = client.create_run("0").info.run_id
    metrics = [Metric(k, float(v), now, t) for t in range(0, len(history), 10) for k, v in history[t].items()]
    client.log_batch(run, metrics, [Param(key, str(value)) for key, value in config.items()])
    client.set_terminated(run)


if __name__ == "__main__":
    main()
